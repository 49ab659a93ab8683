//! The health check, which fails wherever a decision would, yet writes nothing.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use redis::cluster_routing::Slot;
use redis::{Cmd, RedisResult, Value, from_redis_value};

use super::program::Program;

static PROBE: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("probe.lua")
));
/// Enough to reach each of hundreds of primaries. A hash tag in the prefix reaches only one.
const CANDIDATE_KEYS: usize = 4_096;

/// `Slot` does not show its number.
static SLOT_NUMBERS: LazyLock<HashMap<Slot, u16>> = LazyLock::new(|| {
    (0..=u16::MAX)
        .map_while(|n| Some((Slot::new(n)?, n)))
        .collect()
});

/// Both ways to run a script, since each is a right of its own.
pub(super) fn commands(key: &str) -> [Cmd; 2] {
    let run = PROBE.on([key]);
    [run.in_full(), run.by_hash()]
}

/// A key on each primary in a reply to `CLUSTER SLOTS`. A command sent to all nodes would not do:
/// the `redis` crate leaves out those that it could not connect to.
pub(super) fn key_per_primary(stem: &str, slots: Value) -> RedisResult<Vec<String>> {
    let mut ranges = Vec::new();
    for mut range in from_redis_value::<Vec<Vec<Value>>>(slots)? {
        range.truncate(3);
        let (first, last, mut node): (u16, u16, Vec<Value>) =
            from_redis_value(Value::Array(range))?;
        node.truncate(2);
        let address: (Option<String>, u16) = from_redis_value(Value::Array(node))?;
        ranges.push((first..=last, address));
    }
    let mut unreached: HashSet<_> = ranges.iter().map(|(_, address)| address).collect();
    let mut keys = Vec::new();
    for key in (0..CANDIDATE_KEYS).map(|n| format!("{stem}:{n}")) {
        let slot = SLOT_NUMBERS.get(&Slot::for_key(&key)).unwrap_or(&0);
        let owner = ranges.iter().find(|(range, _)| range.contains(slot));
        // A slot with no owner is probed too, and fails.
        if owner.is_none_or(|(_, address)| unreached.remove(address)) {
            keys.push(key);
        }
        if owner.is_none() || unreached.is_empty() {
            break;
        }
    }
    Ok(keys)
}
