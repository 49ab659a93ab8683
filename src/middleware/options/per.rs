//! Reads a request's key for one limit.

use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Counters;
use crate::algorithm::hasher;
use crate::key::{
    ApiKey, ClientIp, IfNeverFound, KeyError, KeyExtractor, KeyWriter, MissingKey, TextForm,
};
use crate::request::RequestHead;

/// Whose allowance a request uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Key {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The key's bytes, for a shared store to digest. Empty unless asked for.
    pub portable: Vec<u8>,
}

impl Key {
    /// For a limit with no store.
    #[inline(always)]
    pub(crate) fn of(digest: Option<u64>) -> Self {
        let portable = Vec::new();
        Self { digest, portable }
    }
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

#[derive(Clone, Default)]
pub(crate) struct Per {
    extractor: Option<Arc<Watched>>,
    pub missing: MissingKey,
}

/// What [`Per::find`] says of a request. Unlike a [`Key`], it needs no dropping, and so can stay
/// in registers.
#[derive(Clone, Copy, Default)]
pub(crate) struct Found {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The request lacks it, or a part of it.
    pub is_missing: bool,
}

/// The digest of a request's API key, which several limits of one decision often want.
#[derive(Default)]
pub(crate) struct KnownApiKey(Cell<Option<(u64, bool)>>);

impl KnownApiKey {
    /// What `read` gives: a key's digest, and whether the key is missing.
    #[inline(always)]
    pub(crate) fn or_read(&self, read: impl FnOnce() -> (u64, bool)) -> (u64, bool) {
        let found = self.0.get().unwrap_or_else(read);
        self.0.set(Some(found));
        found
    }
}

/// An extractor, and whether it has ever found a key.
struct Watched {
    source: Sources,
    has_found: AtomicBool,
    misses: AtomicU64,
}

/// The usual extractors are told apart: one to be called directly, and one to be called once.
enum Sources {
    Address(Seeded<ClientIp>),
    ApiKey(Seeded<ApiKey>),
    Other(Box<dyn Source>),
}

impl Sources {
    fn new(key: impl KeyExtractor) -> Self {
        let any: &dyn Any = &key;
        if let Some(address) = any.downcast_ref::<ClientIp>() {
            Self::Address(Seeded(address.clone(), hasher()))
        } else if any.is::<ApiKey>() {
            Self::ApiKey(Seeded(ApiKey::new(), hasher()))
        } else {
            Self::Other(Box::new(Seeded(key, hasher())))
        }
    }

    fn get(&self) -> &dyn Source {
        match self {
            Self::Address(source) => source,
            Self::ApiKey(source) => source,
            Self::Other(source) => &**source,
        }
    }

    #[inline(always)]
    fn digest(&self, head: &RequestHead<'_>, known: &KnownApiKey) -> (u64, bool) {
        match self {
            Self::Address(source) => source.hash(head),
            Self::ApiKey(source) => known.or_read(|| source.digest(head)),
            Self::Other(source) => source.digest(head),
        }
    }
}

/// An extractor with the hashing compiled into it. Both methods say whether the key is missing.
trait Source: Send + Sync {
    fn extractor(&self) -> &dyn KeyExtractor;
    fn digest(&self, head: &RequestHead<'_>) -> (u64, bool);
    fn digest_and_bytes(&self, head: &RequestHead<'_>) -> (Key, bool);
}

struct Seeded<K>(K, ahash::AHasher);

impl<K: KeyExtractor> Seeded<K> {
    #[inline(always)]
    fn write(&self, head: &RequestHead<'_>, portable: bool) -> (KeyWriter, bool) {
        let mut writer = KeyWriter::new(self.1.clone(), portable);
        let is_missing = !self.0.extract(head, &mut writer);
        if is_missing {
            writer.end_part(false);
        }
        (writer, is_missing)
    }

    #[inline(always)]
    fn hash(&self, head: &RequestHead<'_>) -> (u64, bool) {
        let (writer, is_missing) = self.write(head, false);
        (writer.digest(), is_missing)
    }
}

impl<K: KeyExtractor> Source for Seeded<K> {
    fn extractor(&self) -> &dyn KeyExtractor {
        &self.0
    }

    #[inline(never)]
    fn digest(&self, head: &RequestHead<'_>) -> (u64, bool) {
        self.hash(head)
    }

    fn digest_and_bytes(&self, head: &RequestHead<'_>) -> (Key, bool) {
        let (writer, is_missing) = self.write(head, true);
        (writer.into(), is_missing)
    }
}

impl Watched {
    /// Some requests may well have no key. If none has, the set-up is wrong.
    #[cold]
    fn note_first(&self, is_missing: bool, missing: MissingKey, counters: &Counters) {
        if !is_missing {
            return self.has_found.store(true, Relaxed);
        }
        let misses = self.misses.fetch_add(1, Relaxed) + 1;
        if misses != 1 && misses != KEYLESS_TO_WARN {
            return;
        }
        let (enough, fix) = match self.source.get().extractor().if_never_found() {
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
            counters.warn(&format_args!(
                "no request has had a key so far, so clients are not told apart: {fix}"
            ));
        }
    }
}

impl Per {
    pub(crate) fn set(&mut self, key: impl KeyExtractor) {
        self.extractor = Some(Arc::new(Watched {
            source: Sources::new(key),
            has_found: AtomicBool::new(false),
            misses: AtomicU64::new(0),
        }));
    }

    pub(crate) fn is_set(&self) -> bool {
        self.extractor.is_some()
    }

    /// The same for extractors that read the same.
    pub(crate) fn fingerprint(&self) -> Option<u64> {
        self.extractor
            .as_ref()
            .map(|it| it.source.get().extractor().fingerprint())
    }

    /// `None` if the request has no key, and such requests do not share one. `portable` gets the
    /// key's bytes.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        head: &RequestHead<'_>,
        counters: &Counters,
        known: &KnownApiKey,
        portable: Option<&mut Vec<u8>>,
    ) -> Option<Found> {
        let Some(watched) = &self.extractor else {
            return Some(Found::default());
        };
        let (digest, is_missing) = match portable {
            Some(portable) => {
                let (key, is_missing) = watched.source.get().digest_and_bytes(head);
                *portable = key.portable;
                (key.digest, is_missing)
            }
            None => {
                let (digest, is_missing) = watched.source.digest(head, known);
                (Some(digest), is_missing)
            }
        };
        if !watched.has_found.load(Relaxed) {
            watched.note_first(is_missing, self.missing, counters);
        }
        (!is_missing || self.missing == MissingKey::Share).then_some(Found { digest, is_missing })
    }

    /// The key that an operator has typed.
    pub(crate) fn named(&self, parts: &[&str], portable: bool) -> Result<Key, KeyError> {
        let mut writer = KeyWriter::new(hasher(), portable);
        let Some(extractor) = &self.extractor else {
            TextForm::Parts(Vec::new()).write(parts, &mut writer)?;
            return Ok(Key::default());
        };
        if !extractor
            .source
            .get()
            .extractor()
            .text_form()
            .write(parts, &mut writer)?
        {
            writer.end_part(false);
        }
        Ok(writer.into())
    }
}

impl fmt::Debug for Per {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.extractor.as_ref().map_or("all", |_| "key"))
    }
}
