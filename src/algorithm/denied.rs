use std::fmt;
use std::time::Duration;

use super::Shortfall;

/// A limiter's refusal, which says when to retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denied {
    retry_after: Option<Duration>,
}

impl Denied {
    /// How long until the same call passes, if nothing else takes the tokens.
    ///
    /// `None` means never: the cost is above the burst.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    #[inline]
    pub(super) fn new(shortfall: Shortfall) -> Self {
        let retry_after = match shortfall {
            Shortfall::Short(level) => Some(Duration::from_nanos(level.reset)),
            Shortfall::NeverFits(_) => None,
        };
        Self { retry_after }
    }
}

impl fmt::Display for Denied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.retry_after {
            Some(wait) => write!(f, "rate limited; retry after {wait:?}"),
            None => f.write_str("the cost is above the burst and can never fit; split the work"),
        }
    }
}

impl std::error::Error for Denied {}
