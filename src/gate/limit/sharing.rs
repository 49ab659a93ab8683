//! How a limit shares its line between requests.

use super::{Callback, Per};
use crate::limiter::{Criticality, Turn};
use crate::request::RequestHead;

#[derive(Clone, Debug, Default)]
pub(crate) struct Sharing {
    pub fair_by: Per,
    pub weights: Option<Callback<u32>>,
    pub criticality: Option<Callback<Criticality>>,
}

impl Sharing {
    /// `None` if all requests are alike. `criticality` is the one to use if the limit sets none.
    #[inline(always)]
    pub(crate) fn turn(
        &self,
        head: &RequestHead<'_>,
        criticality: Option<Criticality>,
    ) -> Option<Turn> {
        let is_shared =
            self.fair_by.is_set() || self.criticality.is_some() || criticality.is_some();
        is_shared.then(|| self.read_turn(head, criticality))
    }

    #[inline(never)]
    fn read_turn(&self, head: &RequestHead<'_>, criticality: Option<Criticality>) -> Turn {
        let own = self.criticality.as_ref().map(|it| it.call(head));
        Turn {
            key: self.fair_by.key(head, false).and_then(|key| key.digest),
            weight: self.weights.as_ref().map_or(1, |it| it.call(head)),
            criticality: own.or(criticality).unwrap_or_default(),
        }
    }

    /// Whether the user's code sees the request's head.
    #[inline(always)]
    pub(crate) fn has_callbacks(&self) -> bool {
        self.weights.is_some() || self.criticality.is_some()
    }
}
