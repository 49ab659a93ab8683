//! Slots that a store keeps for the whole fleet.

use std::sync::Arc;
use std::time::Duration;

use super::SlotLimit;
use crate::algorithm::{SlotAsk, Whose};
use crate::limits::store::{OnFailure, SharedStore};
use crate::middleware::decision::{NoRoomForKey, Rank, SlotSource, Stages};
use crate::middleware::options::{Counters, Refusal};

/// The slots of one key, with the bytes by which all instances know it.
#[derive(Clone)]
pub(super) struct FleetSlots {
    pub limit: SlotLimit,
    pub store: Arc<dyn SharedStore>,
    pub key: Vec<u8>,
}

pub(super) fn number_of(store: &Arc<dyn SharedStore>) -> usize {
    Arc::as_ptr(store).addr()
}

impl SlotSource for FleetSlots {
    fn rank(&self) -> Rank {
        self.limit.rank()
    }

    fn counters(&self) -> &Arc<Counters> {
        self.limit.counters()
    }

    /// Only the store can tell that there is no room.
    fn foresee(&self, stages: &mut Stages<'_, '_>, ask: &SlotAsk, _: bool) {
        self.limit.foresee(stages, ask, false);
    }

    fn take(
        &self,
        stages: &mut Stages<'_, '_>,
        ask: &SlotAsk,
        waited: Duration,
    ) -> Result<(), NoRoomForKey> {
        let (limit, counters) = (&self.limit, self.limit.counters());
        if self.store.outage() == Some(OnFailure::Reject) && !counters.switch.is_on() {
            stages.refuse(counters, Refusal::store_unavailable());
            return Ok(());
        }
        limit.take_by(stages, ask, waited, |_| {
            let (entered, share) =
                limit
                    .keys
                    .enter_shared(ask, &limit.queue, number_of(&self.store));
            if let Some(share) = share {
                let key = if matches!(ask.whose, Whose::Key(_)) {
                    &self.key[..]
                } else {
                    &[]
                };
                let name = counters.label().name.clone();
                self.store.tend_slots(&name, limit.unit(), key, share);
            }
            entered
        })
    }

    fn boxed(&self) -> Box<dyn SlotSource> {
        Box::new(self.clone())
    }
}
