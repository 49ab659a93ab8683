use std::borrow::Cow;

use http::header::{AUTHORIZATION, HeaderName};

use super::{KeyExtractor, KeyWriter, TextForm};
use crate::request::RequestHead;
use crate::request::query::{parameters, unescape};

const SCHEMES: [&str; 3] = ["bearer", "apikey", "basic"];
const ALGOLIA: &str = "x-algolia-api-key";
const TYPESENSE: &str = "x-typesense-api-key";
static HEADERS: [HeaderName; 5] = [
    HeaderName::from_static("x-api-key"),
    HeaderName::from_static("api-key"),
    HeaderName::from_static("x-meili-api-key"),
    HeaderName::from_static(ALGOLIA),
    HeaderName::from_static(TYPESENSE),
];

/// The request's API key: the first of these that it has.
///
/// 1. `Authorization`, with the scheme `Bearer`, `ApiKey` or `Basic`
/// 2. `X-API-Key`, `Api-Key`, `X-Meili-API-Key`, `X-Algolia-API-Key` or `X-Typesense-API-Key`
/// 3. The query parameter `x-algolia-api-key` or `x-typesense-api-key`
///
/// The key is not verified, so a client can invent as many as it likes. Put a limit per address
/// in front, or limit by the identity that your auth layer verified, with
/// [`Extension`](super::Extension).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ApiKey {}

impl ApiKey {
    /// Reads the places listed above.
    #[must_use]
    pub fn new() -> Self {
        Self {}
    }

    #[inline]
    pub(crate) fn find<'a>(head: &RequestHead<'a>) -> Option<Cow<'a, [u8]>> {
        let authorization = head.known_header(&AUTHORIZATION).and_then(credentials);
        authorization
            .map(Cow::Borrowed)
            .or_else(|| Self::find_elsewhere(head))
    }

    fn find_elsewhere<'a>(head: &RequestHead<'a>) -> Option<Cow<'a, [u8]>> {
        let key = HEADERS.iter().find_map(|name| in_header(head, name));
        key.map(Cow::Borrowed)
            .or_else(|| in_query(head.query()?, &[ALGOLIA, TYPESENSE]))
    }

    /// Typesense ignores the other places, so a client could put anything there to seem new.
    #[cfg(feature = "policy")]
    pub(crate) fn find_for_typesense<'a>(head: &RequestHead<'a>) -> Option<Cow<'a, [u8]>> {
        let [.., name] = &HEADERS;
        let key = in_header(head, name).map(Cow::Borrowed);
        key.or_else(|| in_query(head.query()?, &[TYPESENSE]))
            .or_else(|| Self::find(head))
    }
}

#[inline]
fn in_header<'a>(head: &RequestHead<'a>, name: &HeaderName) -> Option<&'a [u8]> {
    let value = head.known_header(name)?.trim_ascii();
    (!value.is_empty()).then_some(value)
}

fn in_query<'a>(query: &'a str, names: &[&str]) -> Option<Cow<'a, [u8]>> {
    let names_key = |name: &[u8]| {
        names
            .iter()
            .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    };
    // Of a repeated parameter, Typesense takes the last.
    let key =
        parameters(query).rfind(|it| !it.value.is_empty() && names_key(&unescape(it.name)))?;
    Some(unescape(key.value))
}

#[inline]
fn credentials(authorization: &[u8]) -> Option<&[u8]> {
    match authorization.strip_prefix(b"Bearer ") {
        Some(token) => Some(token.trim_ascii()).filter(|token| !token.is_empty()),
        None => credentials_of_any_scheme(authorization),
    }
}

fn credentials_of_any_scheme(authorization: &[u8]) -> Option<&[u8]> {
    let value = authorization.trim_ascii();
    let (scheme, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    let known = |name: &&str| scheme.eq_ignore_ascii_case(name.as_bytes());
    SCHEMES.iter().any(known).then(|| rest.trim_ascii())
}

impl KeyExtractor for ApiKey {
    #[inline]
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(Self::find(head))
    }

    fn text_form(&self) -> TextForm {
        TextForm::Bytes
    }
}
