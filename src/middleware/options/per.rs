//! Reads a request's key for one limit.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Counters;
use crate::algorithm::digest;
use crate::key::{
    ApiKey, IfNeverFound, Key, KeyError, KeyExtractor, KeyReader, KeyWriter, MissingKey, OwnedKey,
    TextForm,
};
use crate::request::RequestHead;

/// Keyless requests in a row from the start, after which no request is thought to have a key.
pub(crate) const KEYLESS_TO_WARN: u64 = 100;

#[derive(Clone, Default)]
pub(crate) struct Per {
    source: Option<Arc<Source>>,
    pub missing: MissingKey,
}

/// An extractor, and whether it has ever found a key.
struct Source {
    extractor: Box<dyn KeyExtractor>,
    is_api_key: bool,
    has_found: AtomicBool,
    misses: AtomicU64,
}

impl Source {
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
        let (enough, fix) = match self.extractor.if_never_found() {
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
        let is_api_key = (&key as &dyn Any).is::<ApiKey>();
        self.set_source(Box::new(key), is_api_key);
    }

    pub(super) fn set_source(&mut self, extractor: Box<dyn KeyExtractor>, is_api_key: bool) {
        self.source = Some(Arc::new(Source {
            is_api_key,
            extractor,
            has_found: AtomicBool::new(false),
            misses: AtomicU64::new(0),
        }));
    }

    /// For a key that the user did not ask for, so that its absence is no mistake.
    pub(crate) fn never_warn(&self) {
        self.source
            .iter()
            .for_each(|it| it.has_found.store(true, Relaxed));
    }

    pub(crate) fn is_set(&self) -> bool {
        self.source.is_some()
    }

    /// The same for extractors that read the same.
    pub(crate) fn fingerprint(&self) -> Option<u64> {
        self.source.as_ref().map(|it| it.extractor.fingerprint())
    }

    /// The same for extractors that may well read the same: two functions can.
    pub(crate) fn likeness(&self) -> Option<u64> {
        let extractor = &self.source.as_ref()?.extractor;
        Some(match extractor.text_form() {
            TextForm::Text => 0,
            TextForm::Parsed(of_type, _) | TextForm::Unknown(of_type) => digest(of_type),
            _ => extractor.fingerprint(),
        })
    }

    #[inline(always)]
    pub(crate) fn read(
        &self,
        reader: &KeyReader,
        head: &RequestHead<'_>,
        counters: &Counters,
        bytes: Option<&mut Vec<u8>>,
    ) -> Key {
        let Some(source) = &self.source else {
            return Key::default();
        };
        let key = reader.read(source.is_api_key, bytes, |writer| {
            let found = source.extractor.extract(head, writer);
            end_if_missing(found, writer)
        });
        if !source.has_found.load(Relaxed) {
            source.note_first(key.is_missing, self.missing, counters);
        }
        key
    }

    /// The request's key as people would read it.
    pub(crate) fn texts(&self, head: &RequestHead<'_>) -> Vec<String> {
        let mut writer = KeyWriter::readable();
        if let Some(source) = &self.source {
            source.extractor.extract(head, &mut writer);
        }
        writer.into_texts()
    }

    /// The key that an operator has typed.
    pub(crate) fn named(&self, parts: &[&str], portable: bool) -> Result<OwnedKey, KeyError> {
        let mut writer = KeyWriter::new(portable);
        let Some(source) = &self.source else {
            TextForm::Parts(Vec::new()).write(parts, &mut writer)?;
            return Ok(OwnedKey::default());
        };
        let found = source.extractor.text_form().write(parts, &mut writer)?;
        end_if_missing(found, &mut writer);
        Ok(writer.into())
    }
}

fn end_if_missing(found: bool, writer: &mut KeyWriter) -> bool {
    if !found {
        writer.end_part(false);
    }
    found
}

impl fmt::Debug for Per {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.source.as_ref().map_or("all", |_| "key"))
    }
}
