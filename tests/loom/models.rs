//! Every interleaving of a few threads on the shipped slots, buckets and memory budget.

// The library's own source, in which `build.rs` swaps the lock for loom's.
#[allow(dead_code, unused_imports)]
#[path = "../../src/algorithm/mod.rs"]
mod algorithm;
mod tokens;

use std::future::poll_fn;

use loom::future::block_on;
use loom::sync::Arc;
use loom::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use loom::thread;

use algorithm::{
    Budget, BudgetEntered, Capacity, Clock, Criticality, Entered, Flow, Permit, Queue, Side,
    SlotAsk, Slots,
};

/// Slots with a fair queue, on a clock that only a model moves.
#[derive(Clone)]
struct Limit {
    slots: std::sync::Arc<Slots>,
    queue: Queue,
    now: &'static std::sync::atomic::AtomicU64,
}

impl Limit {
    fn new(limit: u64, queue_len: usize) -> Self {
        let now = &*Box::leak(Box::default());
        let mut queue = Queue::default();
        queue.set(queue_len, std::time::Duration::from_secs(5));
        let slots = Slots::new(Capacity::Fixed(limit), Clock::Manual(now));
        Self { slots, queue, now }
    }

    fn enter(&self, key: u64) -> Entered {
        self.enter_as(key, Criticality::Normal)
    }

    fn enter_as(&self, key: u64, criticality: Criticality) -> Entered {
        let flow = Flow {
            key: Some(key),
            weight: 1,
            criticality,
            ..Flow::default()
        };
        self.slots
            .enter(&SlotAsk::new(Some(1), 1, flow), &self.queue)
    }

    fn let_a_second_pass(&self) {
        self.now.fetch_add(1_000_000_000, SeqCst);
    }
}

fn permit(entered: Entered) -> Option<Permit> {
    match entered {
        Entered::In(permit) => Some(permit),
        Entered::Queued(place) => block_on(poll_fn(|cx| place.poll_turn(cx))).then_some(place),
        Entered::Refused(_) | Entered::NoRoomForKey => None,
    }
}

fn assert_idle(limit: &Limit) {
    let gauges = limit.slots.gauges();
    assert_eq!((gauges.in_flight, gauges.keys), (0, 0));
}

#[test]
fn one_slot_is_never_held_twice_and_no_wake_up_is_lost() {
    loom::model(|| {
        let (slots, inside) = (Limit::new(1, 2), Arc::new(AtomicUsize::new(0)));
        let work = || {
            let (slots, inside) = (slots.clone(), inside.clone());
            move || {
                let _permit = permit(slots.enter(0)).unwrap();
                assert_eq!(inside.fetch_add(1, SeqCst), 0);
                inside.fetch_sub(1, SeqCst);
            }
        };
        let other = thread::spawn(work());
        work()();
        other.join().unwrap();
        assert_idle(&slots);
    });
}

#[test]
fn a_waiter_that_leaves_as_it_is_granted_passes_the_slot_on() {
    loom::model(|| {
        let slots = Limit::new(1, 2);
        let [running, leaving, staying] = [0; 3].map(|flow| slots.enter(flow));
        let threads = [running, leaving].map(|entered| thread::spawn(move || drop(entered)));
        assert!(permit(staying).is_some());
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_idle(&slots);
    });
}

#[test]
fn a_newcomer_is_served_whether_it_pushes_out_or_finds_room() {
    loom::model(|| {
        let slots = Limit::new(1, 2);
        let [running, first, last] = [0; 3].map(|flow| slots.enter(flow));
        let flood = thread::spawn(move || {
            drop(running);
            assert!(permit(first).is_some());
            drop(permit(last));
        });
        assert!(permit(slots.enter(1)).is_some());
        flood.join().unwrap();
        assert_idle(&slots);
    });
}

#[test]
fn a_raised_limit_wakes_a_waiter() {
    loom::model(|| {
        let slots = Limit::new(1, 1);
        let running = slots.enter(0);
        let raised = slots.clone();
        let operator = thread::spawn(move || raised.slots.set_capacity(Capacity::Fixed(2)));
        assert!(permit(slots.enter(0)).is_some());
        operator.join().unwrap();
        drop(running);
        assert_idle(&slots);
    });
}

#[test]
fn a_sheddable_waiter_is_either_served_or_told_that_it_was_pushed_out() {
    loom::model(|| {
        let slots = Limit::new(1, 1);
        let (running, sheddable) = (slots.enter(0), slots.enter_as(0, Criticality::Sheddable));
        let other = thread::spawn(move || {
            drop(running);
            drop(permit(sheddable));
        });
        assert!(permit(slots.enter_as(1, Criticality::Critical)).is_some());
        other.join().unwrap();
        assert_idle(&slots);
    });
}

#[test]
fn a_standing_line_loses_no_wake_up_as_its_newest_waiter_leaves() {
    loom::model(|| {
        let slots = Limit::new(1, 3);
        let [running, stale] = [0; 2].map(|key| slots.enter(key));
        (0..3).for_each(|_| slots.let_a_second_pass());
        let newest = slots.enter(0);
        let threads = [running, newest].map(|entered| thread::spawn(move || drop(entered)));
        assert!(permit(stale).is_some());
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_idle(&slots);
    });
}

#[test]
fn a_client_that_goes_on_as_its_slot_is_taken_never_shares_it() {
    loom::model(|| {
        let (slots, inside) = (Limit::new(1, 1), Arc::new(AtomicUsize::new(0)));
        let work = move || {
            assert_eq!(inside.fetch_add(1, SeqCst), 0);
            inside.fetch_sub(1, SeqCst);
        };
        let stalled = permit(slots.enter(0)).unwrap();
        stalled.claim().stall(Side::Send, 0);
        slots.let_a_second_pass();
        let its_work = work.clone();
        let going_on = thread::spawn(move || {
            if !stalled.claim().resume(Side::Send) {
                block_on(poll_fn(|cx| stalled.claim().poll_regain(Side::Send, cx)));
            }
            its_work();
        });
        let newcomer = permit(slots.enter(1)).unwrap();
        work();
        drop(newcomer);
        going_on.join().unwrap();
        assert_idle(&slots);
    });
}

#[test]
fn a_slot_is_passed_on_once_whichever_of_the_request_and_its_job_ends_last() {
    loom::model(|| {
        let slots = Limit::new(1, 1);
        let request = permit(slots.enter(0)).unwrap();
        let (job, waiter) = (request.pin(), slots.enter(1));
        let threads = [
            thread::spawn(move || drop(request)),
            thread::spawn(move || drop(job)),
        ];
        let next = permit(waiter).unwrap();
        assert_eq!(slots.slots.gauges().in_flight, 1);
        drop(next);
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_idle(&slots);
    });
}

#[test]
fn a_held_request_that_is_pushed_out_as_it_is_released_ends_one_way() {
    loom::model(|| {
        let budget = Budget::new();
        let flow = |criticality| Flow {
            criticality,
            ..Flow::default()
        };
        let BudgetEntered::Held(held) = budget.enter(10, flow(Criticality::Sheddable), 1, 0) else {
            panic!("nothing fits before the first reading");
        };
        let sampler = budget.clone();
        let reading = thread::spawn(move || sampler.cycle(0, 100, 100, true, 0));
        let critical = budget.enter(20, flow(Criticality::Critical), 1, 0);
        let reservation = block_on(held);
        reading.join().unwrap();
        assert_eq!(
            budget.gauges().reserved,
            if reservation.is_some() { 30 } else { 20 }
        );
        drop((critical, reservation));
        assert_eq!(budget.gauges().reserved, 0);
    });
}

#[test]
fn a_held_request_that_leaves_as_it_is_released_frees_its_reservation() {
    loom::model(|| {
        let budget = Budget::new();
        let held = budget.enter(10, Flow::default(), 1, 0);
        assert!(matches!(held, BudgetEntered::Held(_)));
        let leaving = thread::spawn(move || drop(held));
        budget.cycle(0, 100, 5, true, 0);
        leaving.join().unwrap();
        assert_eq!(budget.gauges().reserved, 0);
    });
}

#[test]
fn two_half_read_uploads_both_finish() {
    loom::model(|| {
        let budget = Budget::new();
        budget.cycle(0, 100, 5, true, 0);
        let uploads = [50, 50].map(|bytes| budget.enter(bytes, Flow::default(), 0, 0));
        let uploads = uploads.map(|entered| {
            let BudgetEntered::In(reservation) = entered else {
                panic!("both fit");
            };
            let grow =
                move |cx: &mut std::task::Context<'_>| reservation.poll_cover(110, false, cx);
            thread::spawn(move || block_on(poll_fn(grow)))
        });
        uploads
            .into_iter()
            .for_each(|upload| upload.join().unwrap());
        assert_eq!(budget.gauges().reserved, 0);
    });
}
