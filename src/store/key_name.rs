//! The names of keys in Redis. They are part of the stored format.

use redis::cluster_routing::Slot;
use ring::hmac;

use crate::limits::store::SharedBucket;
use crate::rejection::Unit;

const FORMAT: &str = "v1";
const CALENDAR: &str = ":calendar";
const DIGEST_BYTES: usize = 16;

pub(super) struct KeyNames {
    prefix: String,
    secret: hmac::Key,
    is_cluster: bool,
}

impl KeyNames {
    pub(super) fn new(prefix: &str, secret: &[u8], is_cluster: bool) -> Self {
        Self {
            is_cluster,
            prefix: format!("{prefix}:{FORMAT}:"),
            secret: hmac::Key::new(hmac::HMAC_SHA256, secret),
        }
    }

    /// A calendar quota has a name of its own, or a release that does not know it would replace it.
    pub(super) fn of(&self, bucket: &SharedBucket<'_>) -> String {
        let name = self.stem(bucket.limit, bucket.unit, bucket.key);
        name + bucket.quota.calendar().map_or("", |_| CALENDAR)
    }

    pub(super) fn of_any_quota(&self, bucket: &SharedBucket<'_>) -> [String; 2] {
        let name = self.stem(bucket.limit, bucket.unit, bucket.key);
        [name.clone(), name + CALENDAR]
    }

    /// The braces keep the notes on their bucket's node of a cluster. A stray one in the bucket's
    /// own name defeats that.
    pub(super) fn of_notes(&self, bucket: &str) -> Option<String> {
        let notes = format!("{bucket}:{{{bucket}}}");
        (!self.is_cluster || Slot::for_key(&notes) == Slot::for_key(bucket)).then_some(notes)
    }

    pub(super) fn of_slots(&self, limit: &str, unit: Unit, key: &[u8]) -> String {
        self.stem(limit, unit, key) + ":slots"
    }

    /// The braces keep all of a fleet's own keys on one node of a cluster.
    #[cfg(feature = "policy")]
    pub(super) fn of_fleet(&self, part: &str) -> String {
        format!("{}{{fleet}}:{part}", self.prefix)
    }

    fn stem(&self, limit: &str, unit: Unit, key: &[u8]) -> String {
        let mut digest = [0; DIGEST_BYTES];
        digest.copy_from_slice(&hmac::sign(&self.secret, key).as_ref()[..DIGEST_BYTES]);
        let digest = u128::from_be_bytes(digest);
        format!("{}{limit}:{}:{digest:032x}", self.prefix, unit.name())
    }

    /// The key that health checks name. It is never made.
    pub(super) fn probe(&self) -> String {
        format!("{}probe", self.prefix)
    }
}
