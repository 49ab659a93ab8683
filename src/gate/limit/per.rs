//! Reads a request's key for one limit.

use std::fmt;
use std::sync::Arc;

use super::{Ledger, Refusal};
use crate::key::{KeyExtractor, KeyWriter, MissingKey};
use crate::limiter::hasher;
use crate::rejection::{Reason, Rejection};
use crate::request::RequestHead;

/// Whose allowance a request uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Key {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The key's bytes, for a shared store to digest. Empty unless asked for.
    pub portable: Vec<u8>,
}

impl From<KeyWriter> for Key {
    #[inline(always)]
    fn from(writer: KeyWriter) -> Self {
        let (digest, portable) = writer.finish();
        Self {
            digest: Some(digest),
            portable: portable.unwrap_or_default(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Per {
    pub extractor: Option<Arc<dyn KeyExtractor>>,
    pub missing: MissingKey,
    seeded: ahash::AHasher,
}

impl Per {
    /// As [`key`](Self::key), for a limit with no store.
    #[inline(always)]
    pub(crate) fn digest(
        &self,
        head: &RequestHead<'_>,
        ledger: &Ledger,
    ) -> Result<Option<u64>, Option<Rejection>> {
        self.key(head, false, ledger).map(|key| key.digest)
    }

    /// `Err(None)` means that the limit does not apply.
    #[inline(always)]
    pub(crate) fn key(
        &self,
        head: &RequestHead<'_>,
        portable: bool,
        ledger: &Ledger,
    ) -> Result<Key, Option<Rejection>> {
        let Some(extractor) = &self.extractor else {
            return Ok(Key::default());
        };
        let mut writer = KeyWriter::new(self.seeded.clone(), portable);
        if !extractor.extract(head, &mut writer) {
            match self.missing {
                MissingKey::Share => writer.end_part(false),
                MissingKey::Skip => return Err(None),
                MissingKey::Refuse => {
                    let detail = "needs a key, and the request has none";
                    return Err(ledger.refuse(Refusal::new(Reason::MissingKey, &detail)));
                }
            }
        }
        Ok(writer.into())
    }
}

impl Default for Per {
    fn default() -> Self {
        Self {
            extractor: None,
            missing: MissingKey::default(),
            seeded: hasher(),
        }
    }
}

impl fmt::Debug for Per {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.extractor.as_ref().map_or("all", |_| "key"))
    }
}
