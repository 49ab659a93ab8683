//! Finds out whether an operator has banned a request's client.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;

use super::identity::KeyPlaces;
use super::spec::Bans;
use crate::algorithm::Clock;
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::Reason;
use crate::request::RequestHead;

/// Bans, with when each ends, laid out to be looked up.
#[derive(Default)]
pub(crate) struct BanIndex {
    keys: HashMap<u64, SystemTime>,
    ranges: HashMap<IpNet, SystemTime>,
    /// The lengths of their prefixes.
    range_bits: BTreeSet<u8>,
    last_end: Option<SystemTime>,
}

/// It follows a paused clock.
pub(crate) fn date(clock: Clock) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(clock.dates().at(clock.now()))
}

impl BanIndex {
    pub(crate) fn new(bans: &Bans) -> Self {
        let mut index = Self::default();
        for (id, ban) in &bans.0 {
            let end = match ban.ip {
                None => index.keys.entry(*id).or_insert(ban.until),
                Some(range) => {
                    index.range_bits.insert(range.prefix_len());
                    index.ranges.entry(range).or_insert(ban.until)
                }
            };
            *end = ban.until.max(*end);
            index.last_end = index.last_end.max(Some(ban.until));
        }
        index
    }

    /// `counters` are those that count it.
    #[inline]
    pub(crate) fn refusal(
        &self,
        (head, places): (&RequestHead<'_>, &KeyPlaces),
        address: impl FnOnce() -> Option<IpAddr>,
        counters: &Arc<Counters>,
    ) -> Option<Refusal> {
        self.last_end.filter(|end| *end > date(counters.clock))?;
        let of_address = address().into_iter().flat_map(|address| {
            let range =
                move |bits: &u8| Some(IpNet::new(address.to_canonical(), *bits).ok()?.trunc());
            self.range_bits.iter().filter_map(range)
        });
        let of_address = of_address.filter_map(|range| self.ranges.get(&range));
        let ids = self
            .has_keys()
            .then(|| places.ids(head))
            .into_iter()
            .flatten();
        let end = of_address
            .chain(ids.filter_map(|id| self.keys.get(&id)))
            .max();
        refusal_until(*end?, counters)
    }

    pub(crate) fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(crate) fn refusal_of(&self, id: u64, counters: &Arc<Counters>) -> Option<Refusal> {
        refusal_until(*self.keys.get(&id)?, counters)
    }
}

fn refusal_until(end: SystemTime, counters: &Arc<Counters>) -> Option<Refusal> {
    (end > date(counters.clock)).then(|| {
        let end = humantime::format_rfc3339_seconds(end);
        let message = format!("this client is banned until {end}");
        Refusal::with_message(counters, Reason::Banned, message)
    })
}
