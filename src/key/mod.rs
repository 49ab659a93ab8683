//! Keys say whose allowance a request uses.
//!
//! | Key | Reads |
//! |---|---|
//! | [`ClientIp`] | The socket's peer, or the client behind trusted proxies |
//! | [`ApiKey`] | `Authorization` and the usual API-key headers |
//! | [`Header`], [`PathSegment`] | One header; one segment of the path |
//! | `MatchedPath` | axum's route template |
//! | [`Extension`] | A value from earlier middleware, such as a verified user |
//! | a closure | Anything in the [`RequestHead`] |
//! | a tuple | One allowance for each combination |
//! | [`a.then(b)`](KeyExtractor::then) | In `fair_by`, two levels: `a` shares first |
//! | `Box<dyn KeyExtractor>` | One that is chosen while the program runs |
//!
//! ```
//! use tower_weir::key::{ApiKey, ClientIp, KeyExtractor, PathSegment};
//! use tower_weir::{Quota, RateLimitLayer, RequestHead};
//!
//! let limit = || RateLimitLayer::new(Quota::per_second(20));
//! limit().per((ApiKey::new(), PathSegment::new(1)));
//! limit().per(ApiKey::new().or(ClientIp::new()));
//! let by_method = limit().per(|head: &RequestHead| Some(head.method().to_owned()));
//! assert_eq!(by_method.handle().stats().keys, 0);
//! ```
//!
//! Limits keep only a digest of a key, so keys reach no log, metric or error body.
//!
//! # Naming a key
//!
//! A handle reads or resets one key, which is named by one text for each of its parts. An empty
//! text stands for requests that lack the part.
//!
//! ```
//! use tower_weir::key::{ApiKey, ClientIp};
//! use tower_weir::{Quota, RateLimitLayer};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
//! let plan = RateLimitLayer::new(Quota::per_hour(20)).per((ApiKey::new(), ClientIp::new()));
//! assert_eq!(plan.handle().balance(&["sk-1", "192.0.2.7"]).await?.remaining, 20);
//! assert!(plan.handle().reset(&["sk-1"]).await.is_err());
//! # Ok(()) }
//! ```
//!
//! [`ClientIp`] takes any address of the client, and a key made with `or` takes either kind.
//! A closure's key or an extension can be named if it is a string, an integer of 32 or 64 bits or
//! an `IpAddr`. Other types, and extractors of your own, need [`KeyExtractor::parse_with`].

mod api_key;
mod client_ip;
mod never_found;
mod parts;
mod readable;
mod reader;
mod text_form;
mod then;
mod writer;

use std::any::TypeId;
use std::hash::Hash;
use std::sync::Arc;

use crate::algorithm::digest;
use crate::request::RequestHead;

pub use api_key::ApiKey;
pub use client_ip::ClientIp;
#[cfg(feature = "axum")]
pub use parts::MatchedPath;
pub use parts::{Extension, Header, PathSegment};
pub use text_form::{KeyError, ParseWith};
pub use then::Then;
pub use writer::KeyWriter;

pub(crate) use client_ip::network_of;
pub(crate) use never_found::IfNeverFound;
#[cfg(feature = "policy")]
pub(crate) use readable::part_text;
pub(crate) use reader::{Key, KeyReader, OwnedKey};
pub(crate) use text_form::TextForm;

/// Reads a request's key.
///
/// ```
/// use tower_weir::RequestHead;
/// use tower_weir::key::{KeyExtractor, KeyWriter};
///
/// /// The first label of the host name.
/// struct Subdomain;
///
/// impl KeyExtractor for Subdomain {
///     fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
///         key.push_some(head.host().and_then(|host| host.split('.').next()))
///     }
/// }
/// ```
pub trait KeyExtractor: Send + Sync + 'static {
    /// Writes the key, and says whether the request has one. See [`MissingKey`].
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool;

    /// Uses `fallback` for requests that have no key.
    fn or<K: KeyExtractor>(self, fallback: K) -> Or<Self, K>
    where
        Self: Sized,
    {
        Or(self, fallback)
    }

    /// Two levels for `fair_by`: this key's values share first, and the values of `inner` share the
    /// part of each. So a client gains nothing by inventing API keys, and the keys behind one
    /// address are still kept apart. In `per`, it is the tuple of the two.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_weir::ConcurrencyLimitLayer;
    /// use tower_weir::key::{ApiKey, ClientIp, KeyExtractor};
    ///
    /// let slots = ConcurrencyLimitLayer::new(8)
    ///     .queue(1_000, Duration::from_secs(5))
    ///     .fair_by(ClientIp::new().then(ApiKey::new()));
    /// assert_eq!(slots.handle().stats().concurrency, Some(8));
    /// ```
    fn then<K: KeyExtractor>(self, inner: K) -> Then
    where
        Self: Sized,
    {
        Then::new(self, inner)
    }

    /// Says how to read this extractor's key from text, so that it can be [named](self#naming-a-key).
    /// `parse` must give a value that hashes as the key does.
    ///
    /// ```
    /// use tower_weir::key::{Extension, KeyExtractor};
    /// use tower_weir::{Quota, RateLimitLayer};
    ///
    /// #[derive(Hash)]
    /// struct UserId(u64);
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let user = Extension::<UserId>::new().parse_with(|text| text.parse().ok().map(UserId));
    /// let plan = RateLimitLayer::new(Quota::per_hour(20)).per(user).handle();
    /// assert!(plan.reset(&["42"]).await.is_ok());
    /// assert!(plan.reset(&["forty-two"]).await.is_err());
    /// # }
    /// ```
    #[must_use]
    fn parse_with<K, P>(self, parse: P) -> ParseWith<Self>
    where
        Self: Sized,
        K: Hash + 'static,
        P: Fn(&str) -> Option<K> + Send + Sync + 'static,
    {
        ParseWith::new(self, parse)
    }

    /// Tells apart extractors that read different things, to put their limits in a fixed order.
    #[doc(hidden)]
    fn fingerprint(&self) -> u64 {
        digest(&TypeId::of::<Self>())
    }

    #[doc(hidden)]
    fn if_never_found(&self) -> IfNeverFound {
        IfNeverFound::Plausible
    }

    #[doc(hidden)]
    fn two_levels(&self) -> Option<&Then> {
        None
    }

    #[doc(hidden)]
    fn text_form(&self) -> TextForm {
        TextForm::Unknown(std::any::type_name::<Self>())
    }
}

macro_rules! pointer_extractor {
    ($($pointer:ty),*) => {$(
        impl KeyExtractor for $pointer {
            fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
                (**self).extract(head, key)
            }

            fn fingerprint(&self) -> u64 {
                (**self).fingerprint()
            }

            fn if_never_found(&self) -> IfNeverFound {
                (**self).if_never_found()
            }

            fn text_form(&self) -> TextForm {
                (**self).text_form()
            }

            fn two_levels(&self) -> Option<&Then> {
                (**self).two_levels()
            }
        }
    )*};
}
pointer_extractor!(
    Box<dyn KeyExtractor>,
    Box<dyn KeyExtractor + Send + Sync>,
    Arc<dyn KeyExtractor>,
    Arc<dyn KeyExtractor + Send + Sync>
);

/// What a limit does with a request that has no key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MissingKey {
    /// All such requests share one allowance. With a tuple, those that agree in the other parts.
    #[default]
    Share,
    /// The limit does not apply.
    Skip,
    /// Refuse with 401 `missing_key`.
    Refuse,
}

/// The extractor made by [`KeyExtractor::or`].
#[derive(Clone, Debug)]
pub struct Or<A, B>(A, B);

impl<A: KeyExtractor, B: KeyExtractor> KeyExtractor for Or<A, B> {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        self.0.extract(head, key) || {
            // So that no client can name another's fallback key as its own.
            key.end_part(false);
            self.1.extract(head, key)
        }
    }

    fn fingerprint(&self) -> u64 {
        digest(&("or", self.0.fingerprint(), self.1.fingerprint()))
    }

    fn if_never_found(&self) -> IfNeverFound {
        self.1.if_never_found()
    }

    fn text_form(&self) -> TextForm {
        TextForm::Or(Box::new([self.0.text_form(), self.1.text_form()]))
    }
}

impl<F, K> KeyExtractor for F
where
    F: Fn(&RequestHead<'_>) -> Option<K> + Send + Sync + 'static,
    K: Hash,
{
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(self(head))
    }

    fn text_form(&self) -> TextForm {
        TextForm::of::<K>()
    }
}

macro_rules! tuple_extractor {
    ($($part:ident $index:tt),*) => {
        impl<$($part: KeyExtractor),*> KeyExtractor for ($($part,)*) {
            fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
                let mut whole = true;
                $(
                    let found = self.$index.extract(head, key);
                    key.end_part(found);
                    whole &= found;
                )*
                whole
            }

            fn fingerprint(&self) -> u64 {
                digest(&[$(self.$index.fingerprint()),*])
            }

            fn if_never_found(&self) -> IfNeverFound {
                IfNeverFound::HasWarned$(.max(self.$index.if_never_found()))*
            }

            fn text_form(&self) -> TextForm {
                TextForm::Parts(vec![$(self.$index.text_form()),*])
            }
        }
    };
}
tuple_extractor!(A 0, B 1);
tuple_extractor!(A 0, B 1, C 2);
tuple_extractor!(A 0, B 1, C 2, D 3);
