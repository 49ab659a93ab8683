//! What a fleet stores, and which of two copies is the newer.
//!
//! The times matter only where compare-and-set cannot: after Redis has lost its data, and for a
//! block that was set while it was away. They are microseconds since 1970.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::algorithm::system_time;

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct State {
    pub policy: Version,
    pub block: Block,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Version {
    /// Counts up from the seed's 1.
    pub number: u64,
    seeded: u64,
    /// 0 for a seed.
    changed: u64,
    /// JSON, which is passed on as it is, since a later release may have written it.
    #[serde(with = "shared_text")]
    pub text: std::sync::Arc<str>,
}

/// The policy that an instance came with, for an empty store.
pub(super) struct Seed {
    pub text: String,
    /// It limits nothing, as where a file only says which fleet to join.
    pub is_blank: bool,
}

/// Later than any other seed, so that a blank one never takes the limits of others away.
const BLANK: u64 = u64::MAX;

/// The greater is the newer. Any change beats a seed, and the first seed beats later ones, whose
/// files may be older.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Recency(u64, Reverse<u64>);

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
pub(super) struct Block {
    pub enabled: bool,
    pub changed: u64,
}

impl Version {
    pub(super) fn seed(seed: &Seed) -> Self {
        Self {
            number: 1,
            seeded: if seed.is_blank { BLANK } else { after(0) },
            changed: 0,
            text: seed.text.as_str().into(),
        }
    }

    pub(super) fn is_blank_seed(&self) -> bool {
        (self.changed, self.seeded) == (0, BLANK)
    }

    pub(super) fn followed_by(&self, text: String) -> Self {
        Self {
            number: self.number.saturating_add(1),
            seeded: self.seeded,
            changed: after(self.changed),
            text: text.into(),
        }
    }

    pub(super) fn recency(&self) -> Recency {
        Recency(self.changed, Reverse(self.seeded))
    }
}

impl Block {
    pub(super) fn followed_by(self, enabled: bool) -> Self {
        let changed = after(self.changed);
        Self { enabled, changed }
    }
}

/// Now, but later than `earlier` whatever the clocks say.
fn after(earlier: u64) -> u64 {
    (system_time() / 1_000).max(earlier.saturating_add(1))
}

mod shared_text {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(text)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Arc<str>, D::Error> {
        String::deserialize(from).map(Into::into)
    }
}
