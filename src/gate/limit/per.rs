//! Reads a request's key for one limit.

use std::any::TypeId;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Ledger;
use crate::key::{ApiKey, IfNeverFound, KeyError, KeyExtractor, KeyWriter, MissingKey, TextForm};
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
        Self {
            digest: Some(writer.digest()),
            portable: writer.into_portable(),
        }
    }
}

/// Keyless requests in a row from the start, after which no request is thought to have a key.
pub(crate) const KEYLESS_TO_WARN: u64 = 100;

#[derive(Clone)]
pub(crate) struct Per {
    extractor: Option<Arc<dyn Source>>,
    pub missing: MissingKey,
    seeded: ahash::AHasher,
}

/// What [`Per::find`] says of a request. Unlike a [`Key`], it needs no dropping, and so can stay
/// in registers.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The request lacks it, or a part of it.
    pub is_missing: bool,
}

/// The digest of a request's API key, which several limits of one decision often want.
#[derive(Default)]
pub(crate) struct KnownApiKey(Option<u64>);

/// An extractor, and whether it has ever found a key.
struct Watched<K> {
    has_found: AtomicBool,
    misses: AtomicU64,
    key: K,
}

/// An extractor with the hashing compiled into it.
trait Source: Send + Sync {
    fn extractor(&self) -> &dyn KeyExtractor;

    /// With whether the key is missing.
    fn digest(
        &self,
        per: &Per,
        head: &RequestHead<'_>,
        ledger: &Ledger,
        known: &mut KnownApiKey,
    ) -> (u64, bool);

    fn digest_and_bytes(&self, per: &Per, head: &RequestHead<'_>, ledger: &Ledger) -> (Key, bool);
}

impl<K: KeyExtractor> Source for Watched<K> {
    fn extractor(&self) -> &dyn KeyExtractor {
        &self.key
    }

    fn digest(
        &self,
        per: &Per,
        head: &RequestHead<'_>,
        ledger: &Ledger,
        known: &mut KnownApiKey,
    ) -> (u64, bool) {
        let is_api_key = TypeId::of::<K>() == TypeId::of::<ApiKey>();
        if let Some(digest) = known
            .0
            .filter(|_| is_api_key && self.has_found.load(Relaxed))
        {
            return (digest, false);
        }
        let mut writer = KeyWriter::new(per.seeded.clone(), false);
        let is_missing = self.write(&mut writer, per, head, ledger);
        if is_api_key && !is_missing {
            known.0 = Some(writer.digest());
        }
        (writer.digest(), is_missing)
    }

    fn digest_and_bytes(&self, per: &Per, head: &RequestHead<'_>, ledger: &Ledger) -> (Key, bool) {
        let mut writer = KeyWriter::new(per.seeded.clone(), true);
        let is_missing = self.write(&mut writer, per, head, ledger);
        (writer.into(), is_missing)
    }
}

impl<K: KeyExtractor> Watched<K> {
    /// True if the key is missing.
    #[inline(always)]
    fn write(
        &self,
        writer: &mut KeyWriter,
        per: &Per,
        head: &RequestHead<'_>,
        ledger: &Ledger,
    ) -> bool {
        let is_missing = !self.key.extract(head, writer);
        if is_missing {
            writer.end_part(false);
        }
        if !self.has_found.load(Relaxed) {
            self.note_first(is_missing, per.missing, ledger);
        }
        is_missing
    }

    /// Some requests may well have no key. If none has, the set-up is wrong.
    #[cold]
    fn note_first(&self, is_missing: bool, missing: MissingKey, ledger: &Ledger) {
        if !is_missing {
            return self.has_found.store(true, Relaxed);
        }
        let misses = self.misses.fetch_add(1, Relaxed) + 1;
        if misses != 1 && misses != KEYLESS_TO_WARN {
            return;
        }
        let (enough, fix) = match self.key.if_never_found() {
            IfNeverFound::HasWarned => return,
            // Whoever has not thought of keyless requests expects none.
            IfNeverFound::Suspect(fix) if missing == MissingKey::Share => (1, fix),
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
        self.extractor
            .as_ref()
            .map(|it| it.extractor().fingerprint())
    }

    /// `None` if the request has no key, and such requests do not share one. `portable` gets the
    /// key's bytes.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        head: &RequestHead<'_>,
        ledger: &Ledger,
        known: &mut KnownApiKey,
        portable: Option<&mut Vec<u8>>,
    ) -> Option<Found> {
        let (digest, is_missing) = match (&self.extractor, portable) {
            (None, _) => (None, false),
            (Some(source), None) => {
                let (digest, is_missing) = source.digest(self, head, ledger, known);
                (Some(digest), is_missing)
            }
            (Some(source), Some(portable)) => {
                let (key, is_missing) = source.digest_and_bytes(self, head, ledger);
                *portable = key.portable;
                (key.digest, is_missing)
            }
        };
        (!is_missing || self.missing == MissingKey::Share).then_some(Found { digest, is_missing })
    }

    /// The key that an operator has typed.
    pub(crate) fn named(&self, parts: &[&str], portable: bool) -> Result<Key, KeyError> {
        let mut writer = KeyWriter::new(self.seeded.clone(), portable);
        let Some(extractor) = &self.extractor else {
            TextForm::Parts(Vec::new()).write(parts, &mut writer)?;
            return Ok(Key::default());
        };
        if !extractor
            .extractor()
            .text_form()
            .write(parts, &mut writer)?
        {
            writer.end_part(false);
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
