//! The arguments and the reply of the one script, `bucket.lua`.

use std::sync::LazyLock;
use std::time::Instant;

use redis::{Cmd, RedisResult, Script};

use super::debt::{Parts, Reading, Taken, Verdict, parts, tolerated};
use crate::limiter::{Ask, Nanos, Quota};

const SOURCE: &str = concat!(
    include_str!("rights.lua"),
    include_str!("integers.lua"),
    include_str!("bucket.lua")
);
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

/// All that one round trip does to one bucket.
#[derive(Debug)]
pub(super) struct Call {
    pub quota: Quota,
    pub refunds: Vec<Taken>,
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

impl Call {
    pub(super) fn by_hash(&self, key: &str) -> Cmd {
        self.command("EVALSHA", SCRIPT.get_hash(), key)
    }

    /// For a server that does not know the script yet.
    pub(super) fn in_full(&self, key: &str) -> Cmd {
        self.command("EVAL", SOURCE, key)
    }

    fn command(&self, verb: &str, script: &str, key: &str) -> Cmd {
        let quota = self.quota;
        let (tokens, period, burst) = (quota.tokens(), quota.period_nanos(), quota.max_burst());
        let mut command = redis::cmd(verb);
        command.arg(script).arg(1).arg(key);
        command.arg(format!("{tokens} {period} {burst}"));
        command.arg(self.lease).arg(self.refunds.len());
        for Taken {
            tokens,
            reading,
            frees_turn,
        } in &self.refunds
        {
            command.arg(tokens).arg(reading.debt).arg(reading.stamp);
            command.arg(u8::from(*frees_turn));
        }
        for &ask in &self.asks {
            command.arg(parts(quota, ask.cost));
            command.arg(tolerated(quota, ask));
        }
        command
    }

    pub(super) fn read(&self, reply: redis::Value) -> RedisResult<Outcome> {
        let (stamp, found, granted, leased, replaced_unreadable): (u64, String, String, u64, bool) =
            redis::from_redis_value(reply)?;
        let (quota, received) = (self.quota, Instant::now());
        let taken = |tokens, debt, frees_turn| Taken {
            tokens,
            frees_turn,
            reading: Reading {
                debt,
                stamp,
                received,
            },
        };
        let mut debt = found.parse().unwrap_or(Parts::MAX);
        let verdicts = self.asks.iter().zip(granted.bytes()).map(|(ask, flag)| {
            if flag != b'1' {
                return Verdict::refused(quota, debt, ask.cost);
            }
            debt = debt.saturating_add(parts(quota, ask.cost));
            let frees_turn = ask.max_wait == Nanos::MAX;
            Verdict::granted(quota, taken(ask.cost, debt, frees_turn), debt)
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
