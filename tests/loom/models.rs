//! Every interleaving of a few threads on the shipped slots and memory budget.

// The library's own source, in which `build.rs` swaps the lock for loom's.
#[allow(dead_code, unused_imports)]
#[path = "../../src/limiter/mod.rs"]
mod limiter;

use loom::future::block_on;
use loom::sync::Arc;
use loom::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use loom::thread;

use limiter::{Budget, BudgetEntered, Capacity, Entered, Permit, SlotAsk, Slots, Whose};

fn slots(limit: u64, queue_len: usize) -> std::sync::Arc<Slots> {
    let slots = Slots::new(Capacity::Fixed(limit));
    slots.set_queue_len(queue_len);
    slots
}

fn ask(turn: u64) -> SlotAsk {
    SlotAsk {
        whose: Whose::Key(1),
        cost: 1,
        whole: 1,
        turn: (turn, 1),
    }
}

fn permit(entered: Entered) -> Option<Permit> {
    match entered {
        Entered::In(permit) => Some(permit),
        Entered::Queued(place) => block_on(place),
        Entered::Refused(_) | Entered::NoRoomForKey => None,
    }
}

fn assert_idle(slots: &Slots) {
    let gauges = slots.gauges();
    assert_eq!((gauges.in_flight, gauges.keys), (0, 0));
}

#[test]
fn one_slot_is_never_held_twice_and_no_wake_up_is_lost() {
    loom::model(|| {
        let (slots, inside) = (slots(1, 2), Arc::new(AtomicUsize::new(0)));
        let work = || {
            let (slots, inside) = (slots.clone(), inside.clone());
            move || {
                let _permit = permit(slots.enter(ask(0))).unwrap();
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
        let slots = slots(1, 2);
        let [running, leaving, staying] = [0; 3].map(|turn| slots.enter(ask(turn)));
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
        let slots = slots(1, 2);
        let [running, first, last] = [0; 3].map(|turn| slots.enter(ask(turn)));
        let flood = thread::spawn(move || {
            drop(running);
            assert!(permit(first).is_some());
            drop(permit(last));
        });
        assert!(permit(slots.enter(ask(1))).is_some());
        flood.join().unwrap();
        assert_idle(&slots);
    });
}

#[test]
fn a_raised_limit_wakes_a_waiter() {
    loom::model(|| {
        let slots = slots(1, 1);
        let running = slots.enter(ask(0));
        let raised = slots.clone();
        let operator = thread::spawn(move || raised.set_capacity(Capacity::Fixed(2)));
        assert!(permit(slots.enter(ask(0))).is_some());
        operator.join().unwrap();
        drop(running);
        assert_idle(&slots);
    });
}

#[test]
fn a_held_request_that_leaves_as_it_is_released_frees_its_reservation() {
    loom::model(|| {
        let budget = Budget::new();
        let held = budget.enter(10, 1, 0);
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
        let uploads = [50, 50].map(|bytes| budget.enter(bytes, 0, 0));
        let uploads = uploads.map(|entered| {
            let BudgetEntered::In(reservation) = entered else {
                panic!("both fit");
            };
            let grow = move |cx: &mut std::task::Context<'_>| reservation.poll_grow(60, false, cx);
            thread::spawn(move || block_on(std::future::poll_fn(grow)))
        });
        uploads
            .into_iter()
            .for_each(|upload| upload.join().unwrap());
        assert_eq!(budget.gauges().reserved, 0);
    });
}
