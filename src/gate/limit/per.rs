//! Reads a request's key for one limit.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Ledger;
use crate::key::{IfNeverFound, KeyError, KeyExtractor, KeyWriter, MissingKey, TextForm};
use crate::limiter::hasher;
use crate::request::RequestHead;

/// Whose allowance a request uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Key {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The key's bytes, for a shared store to digest. Empty unless asked for.
    pub portable: Vec<u8>,
    /// The request lacks it, or a part of it.
    pub is_missing: bool,
}

impl From<KeyWriter> for Key {
    #[inline(always)]
    fn from(writer: KeyWriter) -> Self {
        let (digest, portable) = writer.finish();
        Self {
            digest: Some(digest),
            portable: portable.unwrap_or_default(),
            is_missing: false,
        }
    }
}

/// Keyless requests in a row from the start, after which no request is thought to have a key.
pub(crate) const KEYLESS_TO_WARN: u64 = 100;

#[derive(Clone)]
pub(crate) struct Per {
    extractor: Option<Arc<Watched<dyn KeyExtractor>>>,
    pub missing: MissingKey,
    seeded: ahash::AHasher,
}

/// An extractor, and whether it has ever found a key.
struct Watched<K: ?Sized> {
    has_found: AtomicBool,
    misses: AtomicU64,
    key: K,
}

impl Per {
    pub(crate) fn set(&mut self, key: impl KeyExtractor) {
        self.extractor = Some(Arc::new(Watched {
            has_found: AtomicBool::new(false),
            misses: AtomicU64::new(0),
            key,
        }));
    }

    pub(crate) fn is_set(&self) -> bool {
        self.extractor.is_some()
    }

    /// The same for extractors that read the same.
    pub(crate) fn fingerprint(&self) -> Option<u64> {
        self.extractor.as_ref().map(|it| it.key.fingerprint())
    }

    /// `None` if the request has no key, and such requests do not share one.
    #[inline(always)]
    pub(crate) fn key(
        &self,
        head: &RequestHead<'_>,
        ledger: &Ledger,
        portable: bool,
    ) -> Option<Key> {
        let Some(extractor) = &self.extractor else {
            return Some(Key::default());
        };
        let mut writer = KeyWriter::new(self.seeded.clone(), portable);
        let is_missing = !extractor.key.extract(head, &mut writer);
        if !extractor.has_found.load(Relaxed) {
            self.note_first(extractor, is_missing, ledger);
        }
        if is_missing {
            match self.missing {
                MissingKey::Share => writer.end_part(false),
                MissingKey::Skip | MissingKey::Refuse => return None,
            }
        }
        Some(Key {
            is_missing,
            ..writer.into()
        })
    }

    /// The key that an operator has typed.
    pub(crate) fn named(&self, parts: &[&str], portable: bool) -> Result<Key, KeyError> {
        let mut writer = KeyWriter::new(self.seeded.clone(), portable);
        let Some(extractor) = &self.extractor else {
            TextForm::Parts(Vec::new()).write(parts, &mut writer)?;
            return Ok(Key::default());
        };
        if !extractor.key.text_form().write(parts, &mut writer)? {
            writer.end_part(false);
        }
        Ok(writer.into())
    }

    /// Some requests may well have no key. If none has, the set-up is wrong.
    #[cold]
    fn note_first(&self, extractor: &Watched<dyn KeyExtractor>, is_missing: bool, ledger: &Ledger) {
        if !is_missing {
            return extractor.has_found.store(true, Relaxed);
        }
        let misses = extractor.misses.fetch_add(1, Relaxed) + 1;
        if misses != 1 && misses != KEYLESS_TO_WARN {
            return;
        }
        let (enough, fix) = match extractor.key.if_never_found() {
            IfNeverFound::HasWarned => return,
            // Whoever has not thought of keyless requests expects none.
            IfNeverFound::Suspect(fix) if self.missing == MissingKey::Share => (1, fix),
            IfNeverFound::Suspect(fix) => (KEYLESS_TO_WARN, fix),
            IfNeverFound::Plausible => (
                KEYLESS_TO_WARN,
                "check that `per` and `fair_by` read what your clients send".into(),
            ),
        };
        if misses == enough {
            ledger.warn(&format_args!(
                "no request has had a key so far, so clients are not told apart: {fix}"
            ));
        }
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
