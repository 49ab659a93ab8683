//! Reads a query string.
//!
//! Values stay bytes, and a `+` can be kept, because keys are made of them: a form decoder would
//! make one key of two that are not UTF-8, and another key of one that is Base64.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// One `name=value`, as it was sent. Without the `=`, the value is empty.
#[derive(Clone, Copy)]
pub(crate) struct Parameter<'a> {
    pub name: &'a str,
    pub value: &'a str,
}

pub(crate) fn parameters(query: &str) -> impl DoubleEndedIterator<Item = Parameter<'_>> {
    query.split('&').map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        Parameter { name, value }
    })
}

/// The decoded value of each parameter called `name`, however that name is escaped.
#[cfg(feature = "policy")]
pub(crate) fn values<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let named = parameters(query).filter(move |it| *decode(it.name) == *name.as_bytes());
    named.map(|it| decode(it.value))
}

#[cfg(feature = "policy")]
pub(crate) fn texts<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
    values(query, name).map(|value| match value {
        Cow::Borrowed(bytes) => String::from_utf8_lossy(bytes),
        Cow::Owned(bytes) => String::from_utf8_lossy(&bytes).into_owned().into(),
    })
}

/// As a form encodes it, with `+` for a space.
#[cfg(feature = "policy")]
pub(crate) fn decode(text: &str) -> Cow<'_, [u8]> {
    match text.contains('+') {
        true => unescape(&text.replace('+', " ")).into_owned().into(),
        false => unescape(text),
    }
}

pub(crate) fn unescape(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}
