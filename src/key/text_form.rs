//! Turns a key that an operator has typed into what its extractor would have written.

use std::any::type_name;
use std::fmt;
use std::hash::Hash;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use super::client_ip::bits_of_network;
use super::{ApiKey, IfNeverFound, KeyExtractor, KeyWriter};
use crate::request::RequestHead;

/// Why a key could not be read or reset. It never quotes the key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyError {
    message: String,
    is_store: bool,
}

type Parse = dyn Fn(&str, &mut KeyWriter) -> bool + Send + Sync;

/// How an extractor's key is typed.
#[derive(Clone)]
pub enum TextForm {
    Bytes,
    /// Bytes, which may be pasted with their header's name and scheme.
    ApiKey,
    Text,
    /// With the bits that count of an IPv6 address.
    Address(u8),
    /// With the name of the type.
    Parsed(&'static str, Arc<Parse>),
    Unknown(&'static str),
    Or(Box<[Self; 2]>),
    Parts(Vec<Self>),
}

impl KeyError {
    /// Whether the shared store failed, as opposed to the name or the key being wrong.
    #[must_use]
    pub fn is_store_unavailable(&self) -> bool {
        self.is_store
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        let (message, is_store) = (message.into(), false);
        Self { message, is_store }
    }

    pub(crate) fn of_store(cause: String) -> Self {
        let (message, is_store) = (format!("cannot reach the limit's store: {cause}"), true);
        Self { message, is_store }
    }

    pub(crate) fn no_quota() -> Self {
        Self::new("only a limit on a rate of requests, operations or bytes has a balance")
    }
}

impl fmt::Display for KeyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for KeyError {}

impl TextForm {
    /// By name, since the key of a closure need not be `'static`.
    pub(super) fn of<K>() -> Self {
        fn parsed<T: FromStr + Hash>() -> (&'static str, TextForm) {
            let form = TextForm::parsed(|text| text.parse::<T>().ok());
            (type_name::<T>(), form)
        }
        let text = [
            type_name::<String>(),
            type_name::<&str>(),
            type_name::<Box<str>>(),
            type_name::<Arc<str>>(),
        ];
        let numbers = [
            parsed::<u32>(),
            parsed::<u64>(),
            parsed::<usize>(),
            parsed::<i32>(),
            parsed::<i64>(),
            parsed::<IpAddr>(),
        ];
        let mut known = text
            .map(|name| (name, Self::Text))
            .into_iter()
            .chain(numbers);
        let found = known.find(|(name, _)| *name == type_name::<K>());
        found.map_or(Self::Unknown(type_name::<K>()), |(_, form)| form)
    }

    fn parsed<K: Hash>(parse: impl Fn(&str) -> Option<K> + Send + Sync + 'static) -> Self {
        let write = move |text: &str, key: &mut KeyWriter| key.push_some(parse(text));
        Self::Parsed(type_name::<K>(), Arc::new(write))
    }

    /// As [`KeyExtractor::extract`]. An empty part is one that the request lacks.
    pub(crate) fn write(&self, parts: &[&str], key: &mut KeyWriter) -> Result<bool, KeyError> {
        if parts.len() != self.len() {
            let message = match self.len() {
                0 => "expected no key: the limit has no `per` that reads HTTP requests".to_owned(),
                1 => format!("expected a key of 1 part, found {}", parts.len()),
                len => format!(
                    "expected a key of {len} parts, in the order of `per`, found {}",
                    parts.len()
                ),
            };
            return Err(KeyError::new(message));
        }
        let text = parts.first().map_or("", |text| text.trim());
        match self {
            Self::Parts(forms) => {
                let (mut rest, mut is_whole) = (parts, true);
                for form in forms {
                    let own = rest.split_off(..form.len()).unwrap_or_default();
                    let found = form.write(own, key)?;
                    key.end_part(found);
                    is_whole &= found;
                }
                return Ok(is_whole);
            }
            Self::Or(forms) => return Self::write_either(forms, parts, key),
            _ if text.is_empty() => return Ok(false),
            Self::Bytes => key.push(text.as_bytes()),
            Self::ApiKey => key.push(ApiKey::from_pasted(text.as_bytes()).0),
            Self::Text => key.push(text),
            Self::Address(bits) => {
                let mistake = || KeyError::new("expected an IP address as the key");
                key.push(&bits_of_network(address(text).ok_or_else(mistake)?, *bits));
            }
            Self::Parsed(_, parse) if parse(text, key) => {}
            Self::Parsed(name, _) => {
                return Err(KeyError::new(format!(
                    "expected a key that reads as a `{name}`"
                )));
            }
            Self::Unknown(name) => {
                return Err(KeyError::new(format!(
                    "a key of `{name}` cannot be read from text; give its extractor `parse_with`"
                )));
            }
        }
        Ok(true)
    }

    /// The text names the fallback only if that is an address, and it reads as one.
    fn write_either(
        [first, fallback]: &[Self; 2],
        parts: &[&str],
        key: &mut KeyWriter,
    ) -> Result<bool, KeyError> {
        let is_address = matches!((fallback, parts), (Self::Address(_), [text]) if address(text.trim()).is_some());
        let blank = |form: &Self| vec![""; form.len()];
        let (of_first, of_fallback) = match is_address {
            true => (blank(first), parts.to_vec()),
            false => (parts.to_vec(), blank(fallback)),
        };
        if first.write(&of_first, key)? {
            return Ok(true);
        }
        key.end_part(false);
        fallback.write(&of_fallback, key)
    }

    fn len(&self) -> usize {
        match self {
            Self::Parts(forms) => forms.iter().map(Self::len).sum(),
            Self::Or(forms) => forms[0].len(),
            _ => 1,
        }
    }
}

/// Also as the status page writes a network.
fn address(text: &str) -> Option<IpAddr> {
    text.split('/')
        .next()?
        .trim_matches(['[', ']'])
        .parse()
        .ok()
}

/// The extractor made by [`KeyExtractor::parse_with`].
#[derive(Clone)]
pub struct ParseWith<E>(E, TextForm);

impl<E: fmt::Debug> fmt::Debug for ParseWith<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ParseWith")
            .field(&self.0)
            .finish_non_exhaustive()
    }
}

impl<E> ParseWith<E> {
    pub(super) fn new<K: Hash>(
        extractor: E,
        parse: impl Fn(&str) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self(extractor, TextForm::parsed(parse))
    }
}

impl<E: KeyExtractor> KeyExtractor for ParseWith<E> {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        self.0.extract(head, key)
    }

    fn fingerprint(&self) -> u64 {
        self.0.fingerprint()
    }

    fn if_never_found(&self) -> IfNeverFound {
        self.0.if_never_found()
    }

    fn text_form(&self) -> TextForm {
        self.1.clone()
    }

    fn two_levels(&self) -> Option<&super::Then> {
        self.0.two_levels()
    }
}
