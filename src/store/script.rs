//! The arguments and the reply of the script that visits buckets.

use std::fmt::{Display, Write};
use std::time::Instant;

use redis::{RedisResult, Value, from_redis_value};

use super::connection::Connection;
use super::debt::{Parts, Reading, Taken, Verdict, parts, tolerated};
use super::offline::LateUse;
use super::program::{Program, Run};
use crate::algorithm::{Ask, Ban, Calendar, KeyStatus, Nanos, Period, Tally, nanos};
use crate::limits::store::BucketId;

/// Making the long path's functions costs more than the short path does, so they are in one more.
static BUCKETS: Program = Program::new(concat!(
    "local function long_path()\n",
    include_str!("rights.lua"),
    include_str!("integers.lua"),
    include_str!("notes.lua"),
    include_str!("bucket.lua"),
    include_str!("calendar.lua"),
    "return { call = call, visit = visit_with_notes, bucket = visit_bucket, calendar = visit_calendar }\nend\n",
    include_str!("short.lua"),
));

/// The short path counts in these, and below the largest number of fifteen digits.
const THOUSAND: Parts = 1_000;
const MAX_SHORT: Parts = 999_999_999_999_999;
const MILLISECOND: Nanos = 1_000_000;

/// All that one round trip does to one bucket.
#[derive(Debug)]
pub(super) struct Call {
    pub id: BucketId,
    /// The name of the key's notes, if it has any.
    pub notes: Option<String>,
    pub refunds: Vec<Taken>,
    pub news: News,
    pub late_use: Option<LateUse>,
    pub resets: bool,
    pub asks: Vec<Ask>,
    /// The most tokens to lease.
    pub lease: u64,
}

/// What Redis is to be told of a bucket, with no request waiting for it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct News {
    /// Tokens for work that is done, which are taken whatever the bucket has.
    pub owed: u64,
    /// Provisional tokens that have been kept or refunded.
    pub settled: u64,
    /// With its start.
    pub ban: Option<(Ban, Instant)>,
    pub has_late_use: bool,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// One for each ask.
    pub verdicts: Vec<Verdict>,
    /// The lease, which may be of no tokens, and the bucket as the call left it.
    pub leased: Taken,
    pub replaced_unreadable: bool,
    pub status: KeyStatus,
    pub calendar: Option<CalendarUse>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct CalendarUse {
    pub tally: Tally,
    /// Of that use, what is beyond the quota and no debt.
    pub beyond: u64,
    /// The tally's `alerted` before this call.
    pub alerted_before: u8,
}

/// Visits these buckets in one command, which a cluster allows only for one.
pub(super) async fn run(connection: &mut Connection, calls: &[Call]) -> RedisResult<Vec<Outcome>> {
    let keys = calls
        .iter()
        .flat_map(|it| [Some(&it.id.name), it.notes.as_ref()]);
    let run = BUCKETS.on(keys.flatten());
    let run = calls.iter().fold(run, |run, call| call.write(run));
    let mut replies = match connection.eval(&run).await? {
        stamp @ Value::Int(_) => vec![stamp, Value::Int(0)],
        replies => from_redis_value::<Vec<Value>>(replies)?,
    }
    .into_iter();
    let mut next = || replies.next().unwrap_or(Value::Nil);
    let stamp = from_redis_value(next())?;
    calls.iter().map(|call| call.read(stamp, next())).collect()
}

impl News {
    pub(super) fn is_empty(&self) -> bool {
        self.owed == 0 && self.settled == 0 && self.ban.is_none() && !self.has_late_use
    }
}

impl Call {
    pub(super) fn of(id: BucketId, asks: Vec<Ask>) -> Self {
        Self {
            id,
            notes: None,
            refunds: Vec::new(),
            news: News::default(),
            late_use: None,
            resets: false,
            asks,
            lease: 0,
        }
    }

    fn write(&self, mut run: Run) -> Run {
        let quota = self.id.quota;
        let (tokens, period, burst) = (quota.tokens(), quota.period_nanos(), quota.max_burst());
        let (kind, text) = match quota.calendar() {
            None => ("bucket", format!("{tokens} {period} {burst}")),
            Some(it) => (
                "calendar",
                format!("{tokens} {burst} {} {}", it.period.name(), it.offset),
            ),
        };
        if let Some(ask @ [price, _]) = self.short_ask() {
            let expiry_ms = price / Parts::from(tokens.max(1)) / 1_000 + 2;
            return run.arg(expiry_ms).arg(text).arg(&ask);
        }
        run = run
            .arg(kind)
            .arg(self.terms())
            .arg(4 + 4 * self.refunds.len() + 2 * self.asks.len());
        run = run
            .arg(text)
            .arg(self.lease)
            .arg(parts(quota, self.news.owed))
            .arg(self.refunds.len());
        for refund in &self.refunds {
            let Reading { debt, stamp, .. } = refund.reading;
            run = run
                .arg(refund.tokens)
                .arg(debt)
                .arg(stamp)
                .arg(u8::from(refund.frees_turn));
        }
        for &ask in &self.asks {
            run = run.arg(parts(quota, ask.cost)).arg(tolerated(quota, ask));
        }
        run
    }

    /// As notes.lua and calendar.lua list them. Empty only if there are no notes.
    fn terms(&self) -> String {
        fn list(numbers: impl IntoIterator<Item: Display>) -> String {
            Vec::from_iter(numbers.into_iter().map(|it| it.to_string())).join(",")
        }
        if self.notes.is_none() {
            return String::new();
        }
        let (terms, mut text) = (self.id.terms, format!("settled={}", self.news.settled));
        let mut add = |name: &str, value: Option<String>| {
            value.inspect(|value| write!(text, " {name}={value}").unwrap_or(()));
        };
        add("plans", terms.has_plans.then(String::new));
        add("bans", terms.has_bans.then(String::new));
        add("reset", self.resets.then(String::new));
        let costs = || list(self.asks.iter().map(|ask| ask.cost));
        add("provisional", terms.is_provisional.then(costs));
        let ban = self.news.ban.map(|(ban, since)| {
            let left = ban.time.saturating_sub(nanos(since.elapsed()));
            let remembered = ban.remembered_for / MILLISECOND;
            list([left.div_ceil(MILLISECOND), ban.number.into(), remembered])
        });
        add("ban", ban);
        let alerts = self.id.alerts.as_ref();
        add("alerts", alerts.map(|alerts| list(alerts.percents())));
        if let Some(late) = &self.late_use {
            let uses = late.uses.iter().flat_map(|it| [it.tokens, it.stamp as i64]);
            add("late", Some(format!("{},{}", late.number, list(uses))));
            add("from", Some(format!("{:016x}", late.instance)));
        }
        text
    }

    /// The price and the tolerated debt, if the short path can take the call.
    fn short_ask(&self) -> Option<[Parts; 2]> {
        let (quota, &[ask]) = (self.id.quota, &self.asks[..]) else {
            return None;
        };
        let is_alone = self.refunds.is_empty() && self.news.is_empty() && self.lease == 0;
        let (price, tolerated) = (parts(quota, ask.cost), tolerated(quota, ask));
        let is_ordinary = quota.calendar().is_none()
            && self.notes.is_none()
            && price > 0
            && price.is_multiple_of(THOUSAND)
            && tolerated.is_multiple_of(THOUSAND)
            && price.saturating_add(tolerated) / THOUSAND <= MAX_SHORT;
        (is_alone && is_ordinary).then_some([price / THOUSAND, tolerated / THOUSAND])
    }

    fn read(&self, stamp: u64, reply: Value) -> RedisResult<Outcome> {
        let (mut status, mut calendar) = (KeyStatus::default(), None);
        let (mut debt, granted, leased, replaced_unreadable) = match reply {
            Value::Int(found @ 0..) => (found as Parts * THOUSAND, "1".into(), 0, false),
            Value::Int(found) => (!found as Parts * THOUSAND, "0".into(), 0, false),
            reply => {
                type Reply = (String, String, u64, bool, Value, Value);
                let (found, granted, leased, replaced, used, notes): Reply =
                    from_redis_value(reply)?;
                let (banned_ms, bans, pending): (u64, u64, u64) = from_redis_value(notes)?;
                status = KeyStatus {
                    banned_for: banned_ms.saturating_mul(MILLISECOND),
                    bans: bans.try_into().unwrap_or(u32::MAX),
                    pending,
                };
                if self.id.quota.calendar().is_some() {
                    calendar = Some(CalendarUse::read(used)?);
                }
                (
                    found.parse().unwrap_or(Parts::MAX),
                    granted,
                    leased,
                    replaced,
                )
            }
        };
        let (quota, received, date) = (self.id.quota, Instant::now(), stamp.saturating_mul(1_000));
        let taken = |tokens, debt, frees_turn| Taken {
            tokens,
            frees_turn,
            reading: Reading {
                debt,
                stamp,
                received,
            },
        };
        let verdicts = self.asks.iter().zip(granted.bytes()).map(|(ask, flag)| {
            if flag != b'1' {
                return Verdict::refused(quota, debt, ask.cost, date).with(status);
            }
            debt = debt.saturating_add(parts(quota, ask.cost));
            let frees_turn = ask.max_wait == Nanos::MAX;
            Verdict::granted(quota, taken(ask.cost, debt, frees_turn), debt, date)
        });
        Ok(Outcome {
            verdicts: verdicts.collect(),
            leased: taken(leased, debt.saturating_add(parts(quota, leased)), false),
            replaced_unreadable,
            status,
            calendar,
        })
    }
}

impl CalendarUse {
    fn read(reply: Value) -> RedisResult<Self> {
        type Reply = (String, i16, u32, u64, u64, u64, u64, u64);
        let (period, offset, number, current, previous, beyond, before, alerted): Reply =
            from_redis_value(reply)?;
        let period = Period::ALL.into_iter().find(|it| it.name() == period);
        let period = period.unwrap_or(Period::Month);
        let percent = |number: u64| number.try_into().unwrap_or(u8::MAX);
        Ok(Self {
            tally: Tally {
                calendar: Calendar { period, offset },
                number,
                current,
                previous,
                alerted: percent(alerted),
            },
            beyond,
            alerted_before: percent(before),
        })
    }
}

impl Outcome {
    /// Redis reports each share of a quota to one call alone.
    pub(super) fn raise_alerts(&self, id: &BucketId) {
        if let Some((alerts, used)) = id.alerts.as_ref().zip(self.calendar) {
            alerts.fire(used.alerted_before, used.tally, id.quota);
        }
    }

    /// Everything that the call took.
    pub(super) fn taken(&self) -> impl Iterator<Item = Taken> {
        let granted = self.verdicts.iter().filter_map(|verdict| match verdict {
            Verdict::Granted { taken, .. } => Some(*taken),
            Verdict::Refused(..) => None,
        });
        granted.chain((self.leased.tokens > 0).then_some(self.leased))
    }
}
