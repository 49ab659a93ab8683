//! The ways of going wrong that the overload scenarios do not reach.

use super::{Adaptive, Controller, Nanos, Outcome};

const MS: Nanos = 1_000_000;

struct Run {
    controller: Controller,
    now: Nanos,
}

impl Run {
    fn starting_at(start: u64) -> Self {
        let controller = Controller::new(Adaptive {
            start,
            ..Adaptive::new()
        });
        Self { controller, now: 0 }
    }

    /// In each round, more come than fit, and all that fit end as `backend` says for their number.
    fn rounds(&mut self, rounds: u32, backend: impl Fn(u64) -> (Nanos, Outcome)) -> u64 {
        for _ in 0..rounds {
            let in_flight = self.controller.limit();
            let (took, outcome) = backend(in_flight);
            (0..in_flight).for_each(|_| self.controller.saw_in_flight(in_flight));
            self.controller.saw_no_room(self.now);
            self.now += took;
            (0..in_flight).for_each(|_| self.controller.sample(took, self.now, outcome));
        }
        self.controller.limit()
    }
}

#[test]
fn a_start_at_which_everything_times_out_is_left() {
    let two_cores = |in_flight: u64| match 10 * MS * in_flight.max(2) {
        took if took > 500 * MS => (500 * MS, Outcome::Failure),
        took => (took, Outcome::Success),
    };
    let limit = Run::starting_at(128).rounds(200, two_cores);
    assert!((2..=6).contains(&limit), "{limit}");
}

#[test]
fn a_backend_that_is_slower_at_any_load_gets_its_slots_back() {
    let mut run = Run::starting_at(2);
    assert_eq!(run.rounds(30, |_| (10 * MS, Outcome::Success)), 1_000);
    assert_eq!(run.rounds(15, |_| (100 * MS, Outcome::Success)), 1_000);
}

#[test]
fn an_outage_of_503s_is_soon_forgotten() {
    let (mut run, healthy) = (Run::starting_at(2), |_| (10 * MS, Outcome::Success));
    assert_eq!(run.rounds(30, healthy), 1_000);
    assert_eq!(run.rounds(50, |_| (MS, Outcome::Overload)), 1);
    assert_eq!(run.rounds(15, healthy), 1_000);
}

#[test]
fn extreme_times_keep_it_within_its_bounds() {
    let mut controller = Controller::new(Adaptive::new().floor(2).ceiling(50));
    let times = [0, 1, MS, Nanos::MAX / 2, Nanos::MAX];
    for step in 0..20_000 {
        let (took, now) = (times[step / 100 % 5], times[step / 700 % 5]);
        controller.saw_in_flight([0, 7, u64::MAX][step / 1_100 % 3]);
        controller.saw_no_room(now);
        controller.sample(took, now, Outcome::Success);
        assert!((2..=50).contains(&controller.limit()));
    }
}
