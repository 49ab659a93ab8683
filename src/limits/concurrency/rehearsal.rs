//! Plays out the wait that a watching limit spares a request.
//!
//! The request runs at once, and would be gone long before its wait had ended. So a task keeps its place
//! in the queue, and is refused there as the request would have been, or holds the slots for as long as
//! the request took. Such tasks are as many as the limit has slots and places.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};

use super::{HeldSlots, SlotLimit};
use crate::algorithm::{Permit, Whose};

impl SlotLimit {
    pub(super) fn rehearse(
        self: &Arc<Self>,
        place: Permit,
        whose: Whose,
        max_wait: Duration,
    ) -> HeldSlots {
        let mut held = HeldSlots::new(place, self);
        let Ok(runtime) = Handle::try_current() else {
            return held;
        };
        let (limit, place, start) = (self.clone(), held.permit.share(), Instant::now());
        let (rehearsed, ended) = oneshot::channel();
        held.rehearsed = Some(rehearsed);
        runtime.spawn(async move {
            let turn = timeout(max_wait, poll_fn(|cx| place.poll_turn(cx)))
                .await
                .ok();
            if turn != Some(true) {
                place.give_up();
                if limit.counters.watches() {
                    limit.no_turn(turn, whose).count();
                }
                return;
            }
            let began = Instant::now();
            let end = ended.await.unwrap_or(start);
            if limit.counters.watches() {
                sleep_until(began + (end - start)).await;
            }
        });
        held
    }
}
