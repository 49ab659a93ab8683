//! The names of keys in Redis. They are part of the stored format.

use ring::hmac;

use crate::limits::rate::SharedBucket;

const FORMAT: &str = "v1";
const DIGEST_BYTES: usize = 16;

pub(super) struct KeyNames {
    prefix: String,
    secret: hmac::Key,
}

impl KeyNames {
    pub(super) fn new(prefix: &str, secret: &[u8]) -> Self {
        Self {
            prefix: format!("{prefix}:{FORMAT}:"),
            secret: hmac::Key::new(hmac::HMAC_SHA256, secret),
        }
    }

    pub(super) fn of(&self, bucket: &SharedBucket<'_>) -> String {
        let mut digest = [0; DIGEST_BYTES];
        digest.copy_from_slice(&hmac::sign(&self.secret, bucket.key).as_ref()[..DIGEST_BYTES]);
        let digest = u128::from_be_bytes(digest);
        let (prefix, limit, unit) = (&self.prefix, bucket.limit, bucket.unit.plural());
        format!("{prefix}{limit}:{unit}:{digest:032x}")
    }

    /// The key that health checks name. It is never made.
    pub(super) fn probe(&self) -> String {
        format!("{}probe", self.prefix)
    }
}
