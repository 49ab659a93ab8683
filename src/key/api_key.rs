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

    /// All that a server might take for the key, so that one which is made up hides no other.
    #[cfg(feature = "policy")]
    pub(crate) fn find_all<'a>(head: &RequestHead<'a>) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let after_scheme =
            |value: &'a [u8]| value.trim_ascii().rsplit(u8::is_ascii_whitespace).next();
        let authorizations = head
            .header_values(AUTHORIZATION.as_str())
            .filter_map(after_scheme);
        let headers = HEADERS
            .iter()
            .flat_map(|name| head.header_values(name.as_str()));
        let in_query = head.query().into_iter().flat_map(parameters);
        let in_query = in_query.filter(|it| is_among(&unescape(it.name), &[ALGOLIA, TYPESENSE]));
        let in_head = authorizations.chain(headers).map(Cow::Borrowed);
        in_head.chain(in_query.map(|it| unescape(it.value)))
    }

    /// A key as an operator pastes it, which may be with its header's name and its scheme. It also
    /// gives the header's whole value.
    pub(crate) fn from_pasted(text: &[u8]) -> (&[u8], &[u8]) {
        let (text, authorization) = (text.trim_ascii(), [AUTHORIZATION]);
        let mut names = HEADERS.iter().chain(&authorization).map(HeaderName::as_str);
        let value = names.find_map(|name| {
            let (start, rest) = text.split_at_checked(name.len())?;
            rest.strip_prefix(b":").filter(|_| is_among(start, &[name]))
        });
        let value = value.unwrap_or(text).trim_ascii();
        (credentials_of_any_scheme(value).unwrap_or(value), value)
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
    // Of a repeated parameter, Typesense takes the last.
    let key = parameters(query)
        .rfind(|it| !it.value.is_empty() && is_among(&unescape(it.name), names))?;
    Some(unescape(key.value))
}

fn is_among(name: &[u8], names: &[&str]) -> bool {
    let mut names = names.iter();
    names.any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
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
    is_among(scheme, &SCHEMES).then(|| rest.trim_ascii())
}

impl KeyExtractor for ApiKey {
    #[inline]
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(Self::find(head))
    }

    fn text_form(&self) -> TextForm {
        TextForm::ApiKey
    }
}
