//! Verifies tokens, and reads their claims.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use crate::algorithm::{Lock, digest, system_time};
use crate::policy::PolicyError;
use crate::policy::spec::JwtSettings;
use keys::Keys;

/// A longer text is no token.
const MAX_TOKEN_BYTES: usize = 16 << 10;
/// What the tokens that are remembered may take, each counted with `ENTRY_BYTES` more.
const MAX_KNOWN_BYTES: usize = 4 << 20;
const ENTRY_BYTES: usize = 128;

pub(crate) struct Verifier {
    /// With the secrets that the policy only names.
    pub settings: JwtSettings,
    keys: Keys,
    known: Lock<Known>,
}

/// What has come of the tokens seen so far, by their digests. It starts anew when it is full.
#[derive(Default)]
struct Known {
    tokens: HashMap<u64, Option<Arc<Token>>>,
    bytes: usize,
}

/// One whose signature is good. It may have expired.
pub(super) struct Token {
    text: Box<[u8]>,
    claims: Value,
}

impl Verifier {
    pub(super) fn new(settings: JwtSettings) -> Result<Self, PolicyError> {
        Ok(Self {
            keys: Keys::new(&settings)?,
            settings,
            known: Lock::default(),
        })
    }

    /// What is known of `text` with no work; `None` if it has to be verified.
    pub(super) fn recall(&self, text: &[u8]) -> Option<Option<Arc<Token>>> {
        let dots = || text.iter().filter(|byte| **byte == b'.').count();
        if text.len() > MAX_TOKEN_BYTES || dots() != 2 {
            return Some(None);
        }
        let known = self.known.lock().tokens.get(&digest(text))?.clone();
        // A digest is too short to vouch for a token.
        let is_same = known.as_ref().is_none_or(|token| *token.text == *text);
        is_same.then_some(known)
    }

    pub(super) fn verify(&self, text: &[u8]) -> Option<Arc<Token>> {
        let token = self.keys.claims_of(text).map(|claims| {
            let text = text.into();
            Arc::new(Token { text, claims })
        });
        let mut known = self.known.lock();
        let full = (known.bytes >= MAX_KNOWN_BYTES).then(|| std::mem::take(&mut *known));
        known.bytes += ENTRY_BYTES + token.as_ref().map_or(0, |token| token.text.len());
        known.tokens.insert(digest(text), token.clone());
        drop((known, full));
        token
    }
}

impl Token {
    /// `null` sets no bound: that is what Meilisearch's clients write for a token that never expires.
    pub(super) fn is_current(&self) -> bool {
        let now = system_time() as f64 / 1e9;
        let holds = |claim: &str, test: &dyn Fn(f64) -> bool| match &self.claims[claim] {
            Value::Null => true,
            time => time.as_f64().is_some_and(test),
        };
        holds("exp", &|end| now < end) && holds("nbf", &|start| start <= now)
    }

    /// As a key, which a list cannot be.
    pub(super) fn claim(&self, name: &str) -> Option<Cow<'_, str>> {
        text_of(self.find(name)?)
    }

    /// Its value, or each of those in its list.
    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = Cow<'_, str>> + use<'_> {
        let values = match self.find(name) {
            Some(Value::Array(values)) => values,
            Some(value) => std::slice::from_ref(value),
            None => &[],
        };
        values.iter().filter_map(text_of)
    }

    /// Dots lead into objects, unless a claim has the whole name, as one that is a URL does.
    fn find(&self, name: &str) -> Option<&Value> {
        let nested = || {
            name.split('.')
                .try_fold(&self.claims, |it, step| it.get(step))
        };
        self.claims.get(name).or_else(nested)
    }
}

fn text_of(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => None,
    }
}

#[cfg(feature = "jwt")]
mod keys;

#[cfg(not(feature = "jwt"))]
mod keys {
    use super::{JwtSettings, PolicyError, Value};

    pub(super) enum Keys {}

    impl Keys {
        pub(super) fn new(_: &JwtSettings) -> Result<Self, PolicyError> {
            let message = "this build cannot verify tokens; enable the `jwt` feature of tower-weir";
            Err(PolicyError::new("clients.jwt", message))
        }

        pub(super) fn claims_of(&self, _: &[u8]) -> Option<Value> {
            match *self {}
        }
    }
}
