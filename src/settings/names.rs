//! How each choice is spelled.

use std::fmt;
use std::str::FromStr;

use super::ParseError;
use crate::key::MissingKey;
#[cfg(feature = "policy")]
use crate::search::{Action, Engine};
use crate::{Criticality, Format, OnTimeout, QuotaHeaders};

pub(crate) trait Named: Copy + 'static {
    const ALL: &[Self];

    fn spelling(self) -> &'static str;
}

macro_rules! named {
    ($($choice:ty { $($variant:ident = $name:literal),+ })+) => {$(
        impl Named for $choice {
            const ALL: &[Self] = &[$(Self::$variant),+];

            fn spelling(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        #[doc = concat!("Reads any of", $(" `", $name, "`",)+ ", whatever its case, hyphens and underscores.")]
        impl FromStr for $choice {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                choice(text).map_err(|expected| ParseError::new(expected, text))
            }
        }

        impl fmt::Display for $choice {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.spelling())
            }
        }

        #[cfg(feature = "serde")]
        super::serde::as_text!($choice);
    )+};
}

named! {
    Format {
        Json = "json", Problem = "problem", Elasticsearch = "elasticsearch",
        OpenSearch = "opensearch", Meilisearch = "meilisearch", Qdrant = "qdrant",
        Algolia = "algolia", Typesense = "typesense"
    }
    QuotaHeaders { None = "none", Ietf10 = "ietf-10", XRateLimit = "x-ratelimit" }
    Criticality { Critical = "critical", Normal = "normal", Sheddable = "sheddable" }
    OnTimeout { Reject = "reject", Admit = "admit", Keep = "keep" }
    MissingKey { Share = "share", Skip = "skip", Refuse = "refuse" }
}

#[cfg(any(feature = "policy", feature = "redis"))]
named! {
    crate::OnFailure { Local = "local", Admit = "admit", Reject = "reject" }
}

#[cfg(feature = "policy")]
named! {
    Engine {
        Elasticsearch = "elasticsearch", OpenSearch = "opensearch", Meilisearch = "meilisearch",
        Qdrant = "qdrant", Algolia = "algolia", Typesense = "typesense"
    }
    Action {
        Search = "search", Write = "write", Update = "update", Delete = "delete",
        Manage = "manage", Other = "other"
    }
}

/// It fails with what it expected.
pub(crate) fn choice<T: Named>(text: &str) -> Result<T, String> {
    let mut all = T::ALL.iter().copied();
    let found = all.find(|choice| is_spelling_of(text, choice.spelling()));
    found.ok_or_else(|| {
        let names: Vec<_> = T::ALL.iter().map(|choice| choice.spelling()).collect();
        format!("one of {}", names.join(", "))
    })
}

/// Whether `typed` is `name`, whatever its letter case and its separators.
pub(crate) fn is_spelling_of(typed: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        text.chars()
            .filter(|c| !c.is_whitespace() && !matches!(c, '-' | '_'))
            .map(|c| c.to_ascii_lowercase())
    }
    letters(typed).eq(letters(name))
}
