//! Booking, refusing and refunding tokens, in the order in which a token queue does.

use std::sync::Arc;

use loom::thread;

use crate::algorithm::{Ask, Buckets, Dates, Grant, Headcount, Nanos, Quota, Shortfall};

const INTERVAL: Nanos = 10_000_000;

/// 100 a second with a burst of one, at one instant.
struct Queue {
    buckets: Buckets,
    waiting: Headcount,
    len: usize,
}

impl Queue {
    fn new(len: usize) -> Arc<Self> {
        Arc::new(Self {
            buckets: Buckets::new(Quota::per_second(100).burst(1), Dates::System),
            waiting: Headcount::default(),
            len,
        })
    }

    fn ask(&self) -> Option<Grant> {
        let ahead = Ask {
            max_wait: 100 * INTERVAL,
            ..Ask::new(1)
        };
        let book = || {
            self.waiting
                .enter(None, self.len)
                .then(|| self.buckets.take(None, None, 0, ahead).unwrap())
        };
        self.buckets
            .take(None, None, 0, Ask::new(1))
            .ok()
            .or_else(book)
    }

    fn leave(&self, grant: Grant) {
        self.buckets.refund(0, &grant.charge);
        self.waiting.leave(None);
    }

    /// When the next request would have its token.
    fn next_turn(&self) -> Nanos {
        match self.buckets.take(
            None,
            None,
            0,
            Ask {
                peek: true,
                ..Ask::new(1)
            },
        ) {
            Err(Shortfall::Short(level)) => level.reset,
            _ => 0,
        }
    }

    fn ask_on_a_thread(self: &Arc<Self>) -> thread::JoinHandle<Option<Grant>> {
        let queue = self.clone();
        thread::spawn(move || queue.ask())
    }
}

#[test]
fn a_refusal_beside_bookings_burns_no_token() {
    loom::model(|| {
        let queue = Queue::new(1);
        let others = [queue.ask_on_a_thread(), queue.ask_on_a_thread()];
        let grants = [queue.ask()]
            .into_iter()
            .chain(others.map(|it| it.join().unwrap()));
        let mut waits: Vec<_> = grants.flatten().map(|grant| grant.wait).collect();
        waits.sort_unstable();
        assert_eq!(
            (waits, queue.next_turn()),
            (vec![0, INTERVAL], 2 * INTERVAL)
        );
    });
}

#[test]
fn a_waiter_that_leaves_as_another_books_gives_no_turn_out_twice() {
    loom::model(|| {
        let queue = Queue::new(2);
        let (_first, leaver) = (queue.ask(), queue.ask().unwrap());
        let newcomer = queue.ask_on_a_thread();
        queue.leave(leaver);
        let wait = newcomer.join().unwrap().unwrap().wait;
        assert!(wait >= INTERVAL);
        assert_eq!(queue.next_turn(), wait + INTERVAL);
    });
}

#[test]
fn a_refund_beside_a_take_neither_makes_nor_loses_a_token() {
    loom::model(|| {
        let queue = Queue::new(0);
        let refused_further_in = queue.ask().unwrap();
        let newcomer = queue.ask_on_a_thread();
        queue.buckets.refund(0, &refused_further_in.charge);
        let is_taken = newcomer.join().unwrap().is_some();
        assert_eq!(queue.next_turn(), u64::from(is_taken) * INTERVAL);
    });
}
