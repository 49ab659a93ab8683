use std::fmt;

use http::StatusCode;

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident = $code:literal, $status:ident;)*) => {
        /// Why a request was refused.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $reason,)*
        }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason),*];

            /// The name in error bodies, statistics and metrics, such as `"rate_limited"`.
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$reason => $code,)*
                }
            }

            pub(crate) fn status(self) -> StatusCode {
                match self {
                    $(Self::$reason => StatusCode::$status,)*
                }
            }
        }
    };
}

reasons! {
    /// 429: a bucket of requests, operations or bytes is short.
    RateLimited = "rate_limited", TOO_MANY_REQUESTS;
    /// 429: no slot is free, and there is no room to wait.
    QueueFull = "queue_full", TOO_MANY_REQUESTS;
    /// 429: no slot came free in time.
    QueueTimeout = "queue_timeout", TOO_MANY_REQUESTS;
    /// 429: memory stayed short for too long.
    MemoryPressure = "memory_pressure", TOO_MANY_REQUESTS;
    /// 429: the application's job queue is too far behind.
    Backlog = "backlog", TOO_MANY_REQUESTS;
    /// 413: the body is over a cap.
    BodyTooLarge = "body_too_large", PAYLOAD_TOO_LARGE;
    /// 413: the request has more operations than a cap allows.
    TooManyOperations = "too_many_operations", PAYLOAD_TOO_LARGE;
    /// 413: the request costs more than the limit ever holds.
    CostExceedsBurst = "cost_exceeds_burst", PAYLOAD_TOO_LARGE;
    /// 408: an upload stalled while memory was reserved for it.
    BodyTimeout = "body_timeout", REQUEST_TIMEOUT;
    /// 400: a body that must be counted cannot be read.
    MalformedBody = "malformed_body", BAD_REQUEST;
    /// 401: the request has no key, and the limit refuses such requests.
    MissingKey = "missing_key", UNAUTHORIZED;
    /// 403: an address list keeps the client out.
    AddressDenied = "address_denied", FORBIDDEN;
    /// 503: the emergency block is on.
    Blocked = "blocked", SERVICE_UNAVAILABLE;
    /// 503: the shared store is away, and the choice is to refuse.
    StoreUnavailable = "store_unavailable", SERVICE_UNAVAILABLE;
    /// 503: something that the request needs is short or away. For your own checks.
    Unavailable = "unavailable", SERVICE_UNAVAILABLE;
    /// 403: the client may not do this. For your own checks.
    Forbidden = "forbidden", FORBIDDEN;
    /// 503: one of your checks has panicked.
    CheckFailed = "check_failed", SERVICE_UNAVAILABLE;
    /// 403: an operator has banned the client's key or address.
    Banned = "banned", FORBIDDEN;
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code())
    }
}
