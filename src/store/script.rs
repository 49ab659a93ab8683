//! The arguments and the reply of the script that visits buckets.

use std::time::Instant;

use redis::{RedisResult, Value, from_redis_value};

use super::connection::Connection;
use super::debt::{Parts, Reading, Taken, Verdict, parts, tolerated};
use super::program::{Program, Run};
use crate::algorithm::{Ask, Nanos, Quota};

/// Making the long path's functions costs more than the short path does, so they are in one more.
static BUCKETS: Program = Program::new(concat!(
    "local function long_path()\n",
    include_str!("rights.lua"),
    include_str!("integers.lua"),
    include_str!("bucket.lua"),
    include_str!("calendar.lua"),
    "return { call = call, bucket = visit_bucket, calendar = visit_calendar }\nend\n",
    include_str!("short.lua"),
));

/// The short path counts in these, and below the largest number of fifteen digits.
const THOUSAND: Parts = 1_000;
const MAX_SHORT: Parts = 999_999_999_999_999;

/// All that one round trip does to one bucket.
#[derive(Debug)]
pub(super) struct Call {
    pub quota: Quota,
    pub refunds: Vec<Taken>,
    /// Tokens for work that is done, which are taken whatever the bucket has.
    pub owed: u64,
    pub asks: Vec<Ask>,
    /// The most tokens to lease.
    pub lease: u64,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// One for each ask.
    pub verdicts: Vec<Verdict>,
    /// The lease, which may be of no tokens, and the bucket as the call left it.
    pub leased: Taken,
    pub replaced_unreadable: bool,
}

/// Visits the buckets of these names in one command, which a cluster allows only for one.
pub(super) async fn run(
    connection: &mut Connection,
    calls: &[(String, Call)],
) -> RedisResult<Vec<Outcome>> {
    let run = BUCKETS.on(calls.iter().map(|(name, _)| name));
    let run = calls.iter().fold(run, |run, (_, call)| call.write(run));
    let mut replies = match connection.eval(&run).await? {
        stamp @ Value::Int(_) => vec![stamp, Value::Int(0)],
        replies => from_redis_value::<Vec<Value>>(replies)?,
    }
    .into_iter();
    let mut next = || replies.next().unwrap_or(Value::Nil);
    let stamp = from_redis_value(next())?;
    calls
        .iter()
        .map(|(_, call)| call.read(stamp, next()))
        .collect()
}

impl Call {
    pub(super) fn of(quota: Quota, asks: Vec<Ask>) -> Self {
        Self {
            quota,
            refunds: Vec::new(),
            owed: 0,
            asks,
            lease: 0,
        }
    }

    fn write(&self, mut run: Run) -> Run {
        let quota = self.quota;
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
            .arg(4 + 4 * self.refunds.len() + 2 * self.asks.len());
        run = run
            .arg(text)
            .arg(self.lease)
            .arg(parts(quota, self.owed))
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

    /// The price and the tolerated debt, if the short path can take the call.
    fn short_ask(&self) -> Option<[Parts; 2]> {
        let (quota, &[ask]) = (self.quota, &self.asks[..]) else {
            return None;
        };
        let is_alone = self.refunds.is_empty() && self.owed == 0 && self.lease == 0;
        let (price, tolerated) = (parts(quota, ask.cost), tolerated(quota, ask));
        let is_ordinary = quota.calendar().is_none()
            && price > 0
            && price.is_multiple_of(THOUSAND)
            && tolerated.is_multiple_of(THOUSAND)
            && price.saturating_add(tolerated) / THOUSAND <= MAX_SHORT;
        (is_alone && is_ordinary).then_some([price / THOUSAND, tolerated / THOUSAND])
    }

    fn read(&self, stamp: u64, reply: Value) -> RedisResult<Outcome> {
        let (mut debt, granted, leased, replaced_unreadable) = match reply {
            Value::Int(found @ 0..) => (found as Parts * THOUSAND, "1".into(), 0, false),
            Value::Int(found) => (!found as Parts * THOUSAND, "0".into(), 0, false),
            reply => {
                let (found, granted, leased, replaced): (String, String, u64, bool) =
                    from_redis_value(reply)?;
                (
                    found.parse().unwrap_or(Parts::MAX),
                    granted,
                    leased,
                    replaced,
                )
            }
        };
        let (quota, received, date) = (self.quota, Instant::now(), stamp.saturating_mul(1_000));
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
                return Verdict::refused(quota, debt, ask.cost, date);
            }
            debt = debt.saturating_add(parts(quota, ask.cost));
            let frees_turn = ask.max_wait == Nanos::MAX;
            Verdict::granted(quota, taken(ask.cost, debt, frees_turn), debt, date)
        });
        Ok(Outcome {
            verdicts: verdicts.collect(),
            leased: taken(leased, debt.saturating_add(parts(quota, leased)), false),
            replaced_unreadable,
        })
    }
}

impl Outcome {
    /// Everything that the call took.
    pub(super) fn taken(&self) -> impl Iterator<Item = Taken> {
        let granted = self.verdicts.iter().filter_map(|verdict| match verdict {
            Verdict::Granted { taken, .. } => Some(*taken),
            Verdict::Refused(_) => None,
        });
        granted.chain((self.leased.tokens > 0).then_some(self.leased))
    }
}
