//! One parameter of a query string, as a key.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Servers differ in which of several values they take, so a request with two has none. It could
/// otherwise show the limit a new key each time, and the server its real one.
pub(super) fn parameter<'a>(query: Option<&'a str>, name: &str) -> Option<Cow<'a, [u8]>> {
    let pairs = query?
        .split('&')
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let named = pairs.filter(|(key, _)| *decode(key) == *name.as_bytes());
    let mut values = named.map(|(_, value)| decode(value));
    let first = values.next().filter(|value| !value.is_empty())?;
    values.all(|other| other == first).then_some(first)
}

fn decode(text: &str) -> Cow<'_, [u8]> {
    match text.contains('+') {
        true => percent_decode_str(&text.replace('+', " "))
            .collect::<Vec<_>>()
            .into(),
        false => percent_decode_str(text).into(),
    }
}
