//! What a limit knows of a key beyond its bucket: its use by the calendar, its ban, and the tokens
//! that it may yet get back. These outlast a full bucket, so they have a table of their own.

use super::digest_map::DigestMap;
use super::table::stored;
use super::{Calendar, Nanos};

/// The rest between two steps of a pass over the table.
const SWEEP_STEP: Nanos = 100_000_000;

/// `None` is the key of the bucket that all share. `now` is on the limiter's clock, and `date` is
/// the time since 1970.
#[derive(Debug, Default)]
pub(crate) struct Records {
    by_key: DigestMap<Record>,
    next_sweep: Nanos,
    next_shard: usize,
}

#[derive(Debug, Default)]
struct Record {
    tally: Option<Tally>,
    banned_until: Nanos,
    /// The bans in a row, which count until they are forgotten.
    bans: u32,
    forgotten_at: Nanos,
    pending: u64,
}

/// A key's use of a calendar quota.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tally {
    pub calendar: Calendar,
    /// That of the current period.
    pub number: u32,
    pub current: u64,
    pub previous: u64,
    /// The highest share of the quota that has been reported in this period, in percent.
    pub alerted: u8,
}

/// What a refusal has to know besides the bucket's level.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct KeyStatus {
    pub banned_for: Nanos,
    /// The bans in a row so far.
    pub bans: u32,
    /// Tokens of requests under way, which their responses may give back.
    pub pending: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ban {
    pub time: Nanos,
    /// Which of the bans in a row it is.
    pub number: u32,
    /// For how long after its end it makes the next one longer.
    pub remembered_for: Nanos,
}

impl Tally {
    fn new(calendar: Calendar, date: Nanos) -> Self {
        Self {
            calendar,
            number: calendar.number(date) as u32,
            current: 0,
            previous: 0,
            alerted: 0,
        }
    }

    fn at(self, date: Nanos) -> Self {
        let next = Self::new(self.calendar, date);
        match next.number.saturating_sub(self.number) {
            0 => self,
            1 => Self {
                previous: self.current,
                ..next
            },
            _ => next,
        }
    }
}

impl Record {
    fn is_needed(&self, now: Nanos, date: Nanos) -> bool {
        let has_use = |tally: Tally| tally.current > 0 || tally.previous > 0 || tally.alerted > 0;
        self.pending > 0
            || now < self.forgotten_at
            || self.tally.is_some_and(|tally| has_use(tally.at(date)))
    }
}

impl Records {
    pub(crate) fn status(&self, key: Option<u64>, now: Nanos) -> KeyStatus {
        let status = |record: &Record| KeyStatus {
            banned_for: record.banned_until.saturating_sub(now),
            bans: record.bans * u32::from(now < record.forgotten_at),
            pending: record.pending,
        };
        self.by_key.get(place(key)).map(status).unwrap_or_default()
    }

    /// By the calendar that the key was last charged under, or else by this one.
    pub(crate) fn tally(&self, key: Option<u64>, calendar: Calendar, date: Nanos) -> Tally {
        let known = self.by_key.get(place(key)).and_then(|record| record.tally);
        known.map_or_else(|| Tally::new(calendar, date), |tally| tally.at(date))
    }

    /// Gives the key a record, unless `most` have one. What follows does nothing to a key with none.
    pub(crate) fn open(&mut self, key: Option<u64>, most: usize, now: Nanos, date: Nanos) {
        if now >= self.next_sweep {
            let is_needed = |record: &Record| record.is_needed(now, date);
            self.by_key.retain_in_shard(self.next_shard, is_needed);
            self.next_shard = self.next_shard.wrapping_add(1);
            self.next_sweep = now.saturating_add(SWEEP_STEP);
        }
        if self.by_key.get(place(key)).is_none() && self.by_key.len() < most {
            self.by_key.insert(place(key), Record::default());
        }
    }

    pub(crate) fn count_use(
        &mut self,
        key: Option<u64>,
        tokens: u64,
        calendar: Calendar,
        date: Nanos,
    ) -> Option<&mut Tally> {
        let mut tally = self.tally(key, calendar, date);
        if tally.calendar != calendar {
            (tally.calendar, tally.number) = (calendar, calendar.number(date) as u32);
        }
        tally.current = tally.current.saturating_add(tokens);
        Some(self.by_key.get_mut(place(key))?.tally.insert(tally))
    }

    /// Takes back what was counted in the period of this number.
    pub(crate) fn refund_use(&mut self, key: Option<u64>, tokens: u64, number: u32) {
        let record = self.by_key.get_mut(place(key));
        if let Some(tally) = record.and_then(|record| record.tally.as_mut()) {
            match tally.number.wrapping_sub(number) {
                0 => tally.current = tally.current.saturating_sub(tokens),
                1 => tally.previous = tally.previous.saturating_sub(tokens),
                _ => {}
            }
        }
    }

    pub(crate) fn add_pending(&mut self, key: Option<u64>, tokens: u64) {
        if let Some(record) = self.by_key.get_mut(place(key)) {
            record.pending = record.pending.saturating_add(tokens);
        }
    }

    pub(crate) fn settle(&mut self, key: Option<u64>, tokens: u64, now: Nanos) {
        if let Some(record) = self.by_key.get_mut(place(key)) {
            record.pending = record.pending.saturating_sub(tokens);
            if record.pending == 0 && record.tally.is_none() && now >= record.forgotten_at {
                self.by_key.remove(place(key));
            }
        }
    }

    pub(crate) fn ban(&mut self, key: Option<u64>, ban: Ban, now: Nanos) {
        if let Some(record) = self.by_key.get_mut(place(key)) {
            (record.banned_until, record.bans) = (now.saturating_add(ban.time), ban.number);
            record.forgotten_at = record.banned_until.saturating_add(ban.remembered_for);
        }
    }

    /// Ends the key's ban, and forgets those before it.
    pub(crate) fn pardon(&mut self, key: Option<u64>) {
        if let Some(record) = self.by_key.get_mut(place(key)) {
            (record.banned_until, record.forgotten_at) = (0, 0);
        }
    }

    /// Forgets all but the use of the period before.
    pub(crate) fn reset(&mut self, key: Option<u64>, date: Nanos) {
        self.pardon(key);
        if let Some(record) = self.by_key.get_mut(place(key)) {
            record.tally = record.tally.map(|tally| Tally {
                current: 0,
                alerted: 0,
                ..tally.at(date)
            });
        }
    }
}

/// The same for a digest, and for the key of a charge to its bucket.
fn place(key: Option<u64>) -> u64 {
    key.map_or(0, |key| stored(key).get().rotate_right(1))
}

#[cfg(all(test, not(weir_loom)))]
mod tests {
    use super::*;

    #[test]
    fn records_are_capped_and_go_once_they_say_nothing() {
        let mut records = Records::default();
        let ban = Ban {
            time: SWEEP_STEP,
            number: 1,
            remembered_for: 0,
        };
        for key in (0..2_000).map(|key| Some(key * 2)) {
            records.open(key, 500, 0, 0);
            records.ban(key, ban, 0);
        }
        assert_eq!(records.by_key.len(), 500);
        (1..=64).for_each(|step| records.open(None, 0, step * SWEEP_STEP, 0));
        assert_eq!(records.by_key.len(), 0);
    }
}
