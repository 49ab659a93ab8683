//! Reads a request's key for one limit.

use std::fmt;
use std::sync::Arc;

use crate::key::{KeyExtractor, KeyWriter, MissingKey};
use crate::limiter::hasher;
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
    extractor: Option<Arc<dyn KeyExtractor>>,
    pub missing: MissingKey,
    seeded: ahash::AHasher,
}

impl Per {
    pub(crate) fn set(&mut self, extractor: impl KeyExtractor) {
        self.extractor = Some(Arc::new(extractor));
    }

    pub(crate) fn is_set(&self) -> bool {
        self.extractor.is_some()
    }

    /// The same for extractors that read the same.
    pub(crate) fn fingerprint(&self) -> Option<u64> {
        self.extractor.as_ref().map(|key| key.fingerprint())
    }

    /// `None` if the request has no key, and such requests do not share one.
    #[inline(always)]
    pub(crate) fn key(&self, head: &RequestHead<'_>, portable: bool) -> Option<Key> {
        let Some(extractor) = &self.extractor else {
            return Some(Key::default());
        };
        let mut writer = KeyWriter::new(self.seeded.clone(), portable);
        if !extractor.extract(head, &mut writer) {
            match self.missing {
                MissingKey::Share => writer.end_part(false),
                MissingKey::Skip | MissingKey::Refuse => return None,
            }
        }
        Some(writer.into())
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
