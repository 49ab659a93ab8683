//! Keys that are one part of the request as it stands.

use std::borrow::Cow;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use percent_encoding::percent_decode_str;

use super::{IfNeverFound, KeyExtractor, KeyWriter, TextForm};
use crate::algorithm::digest;
use crate::request::RequestHead;

/// The first value of a header.
#[derive(Clone, Debug)]
pub struct Header(Box<str>);

impl Header {
    /// The header with this name, in any case. It warns of a name that no header can have.
    #[must_use]
    pub fn new(name: impl AsRef<str>) -> Self {
        let header = Self(name.as_ref().into());
        if !header.is_valid() {
            let name = &header.0;
            tracing::warn!(
                ?name,
                "no header can have this name, so clients are not told apart: give `Header::new` the name alone, with no space or colon"
            );
        }
        header
    }

    fn is_valid(&self) -> bool {
        http::HeaderName::try_from(&*self.0).is_ok()
    }

    pub(crate) fn find<'a>(head: &RequestHead<'a>, name: &str) -> Option<&'a [u8]> {
        head.header_bytes(name).map(<[u8]>::trim_ascii)
    }
}

impl KeyExtractor for Header {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(Self::find(head, &self.0))
    }

    fn if_never_found(&self) -> IfNeverFound {
        match self.is_valid() {
            true => IfNeverFound::Plausible,
            false => IfNeverFound::HasWarned,
        }
    }

    fn fingerprint(&self) -> u64 {
        digest(&self.0)
    }

    fn text_form(&self) -> TextForm {
        TextForm::Bytes
    }
}

/// One segment of the path, percent-decoded.
#[derive(Clone, Debug)]
pub struct PathSegment(usize);

impl PathSegment {
    /// The segment at `position`, from 0: in `/indexes/books/search`, 1 is `books`.
    ///
    /// Empty segments do not count. Inside a nested axum router, neither does the prefix.
    #[must_use]
    pub fn new(position: usize) -> Self {
        Self(position)
    }
}

impl KeyExtractor for PathSegment {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        let mut segments = head.path().split('/').filter(|text| !text.is_empty());
        let segment = segments.nth(self.0);
        key.push_some(segment.map(|text| Cow::from(percent_decode_str(text))))
    }

    fn fingerprint(&self) -> u64 {
        digest(&self.0)
    }

    fn text_form(&self) -> TextForm {
        TextForm::Bytes
    }
}

/// The template of the axum route that matched, such as `/indexes/{index}/search`. Unlike the
/// path, it gives a client no way to invent keys.
///
/// The limit must be inside the router, as with `route_layer` or `Router::layer`.
#[cfg(feature = "axum")]
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MatchedPath {}

#[cfg(feature = "axum")]
impl MatchedPath {
    /// The route's template, with the prefixes of nested routers.
    #[must_use]
    pub fn new() -> Self {
        Self {}
    }
}

#[cfg(feature = "axum")]
impl KeyExtractor for MatchedPath {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(head.extension().map(axum::extract::MatchedPath::as_str))
    }

    fn if_never_found(&self) -> IfNeverFound {
        let fix = "only a request that has matched an axum route has a `MatchedPath`; add the limit with `route_layer`";
        IfNeverFound::Suspect(fix.into())
    }

    fn text_form(&self) -> TextForm {
        TextForm::Text
    }
}

/// The value of type `T` in the request's extensions, such as the user that auth verified.
pub struct Extension<T>(PhantomData<fn() -> T>);

impl<T> Extension<T> {
    /// The extension of type `T`.
    #[must_use]
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<T> Default for Extension<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Extension<T> {
    fn clone(&self) -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Extension<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Extension<{}>", std::any::type_name::<T>())
    }
}

impl<T: Hash + Send + Sync + 'static> KeyExtractor for Extension<T> {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(head.extension::<T>())
    }

    fn text_form(&self) -> TextForm {
        TextForm::of::<T>()
    }

    fn if_never_found(&self) -> IfNeverFound {
        let name = std::any::type_name::<T>();
        IfNeverFound::Suspect(format!(
            "put the limit inside the layer that inserts the extension, and check that its type is exactly `{name}`"
        ))
    }
}
