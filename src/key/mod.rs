//! Keys say whose allowance a request uses.
//!
//! | Key | Reads |
//! |---|---|
//! | [`ClientIp`] | The socket's peer, or the client behind trusted proxies |
//! | [`ApiKey`] | `Authorization` and the usual API-key headers |
//! | [`Header`], [`PathSegment`] | One header; one segment of the path |
//! | [`Extension`] | A value from earlier middleware, such as a verified user |
//! | a closure | Anything in the [`RequestHead`] |
//! | a tuple | One allowance for each combination |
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

mod api_key;
mod client_ip;
mod never_found;
mod parts;
mod writer;

use std::any::TypeId;
use std::hash::Hash;

use crate::limiter::digest;
use crate::request::RequestHead;

pub use api_key::ApiKey;
pub use client_ip::ClientIp;
pub use parts::{Extension, Header, PathSegment};
pub use writer::KeyWriter;

pub(crate) use client_ip::network_of;
pub(crate) use never_found::IfNeverFound;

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

    /// Tells apart extractors that read different things, to put their limits in a fixed order.
    #[doc(hidden)]
    fn fingerprint(&self) -> u64 {
        digest(&TypeId::of::<Self>())
    }

    #[doc(hidden)]
    fn if_never_found(&self) -> IfNeverFound {
        IfNeverFound::Plausible
    }
}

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
}

impl<F, K> KeyExtractor for F
where
    F: Fn(&RequestHead<'_>) -> Option<K> + Send + Sync + 'static,
    K: Hash,
{
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(self(head))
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
        }
    };
}
tuple_extractor!(A 0, B 1);
tuple_extractor!(A 0, B 1, C 2);
tuple_extractor!(A 0, B 1, C 2, D 3);
