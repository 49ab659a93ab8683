//! Settings from outside: quotas, choices and address lists as text, and through serde.

mod names;
mod quota;
#[cfg(feature = "serde")]
mod serde;

use std::fmt;

#[cfg(feature = "policy")]
pub(crate) use names::{Named, choice, is_spelling_of};
#[cfg(feature = "policy")]
pub(crate) use quota::{compact, parse_integer, quota_per, split_rate};

/// Text that does not read as a [`Quota`](crate::Quota), or as one of an option's choices.
///
/// ```
/// use tower_weir::{Format, Quota};
///
/// assert_eq!("OpenSearch".parse(), Ok(Format::OpenSearch));
/// assert_eq!("32MiB/s".parse(), Ok(Quota::per_second(32 << 20)));
/// let error = "20".parse::<Quota>().unwrap_err();
/// assert!(error.to_string().contains("per period"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError {
    expected: String,
    found: String,
}

impl ParseError {
    fn new(expected: impl Into<String>, found: &str) -> Self {
        const MAX_CHARS: usize = 64;
        Self {
            expected: expected.into(),
            found: found.chars().take(MAX_CHARS).collect(),
        }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "expected {}, found {:?}", self.expected, self.found)
    }
}

impl std::error::Error for ParseError {}
