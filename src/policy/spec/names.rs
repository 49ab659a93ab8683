//! How each choice is spelled in a policy.

use crate::search::{Action, Engine};
use crate::{Criticality, Format, OnFailure, OnTimeout, QuotaHeaders};

pub(super) trait Named: Copy + 'static {
    const ALL: &[Self];

    fn spelling(self) -> &'static str;
}

macro_rules! named {
    ($($choice:ident { $($variant:ident = $name:literal),+ })+) => {$(
        impl Named for $choice {
            const ALL: &[Self] = &[$(Self::$variant),+];

            fn spelling(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }
    )+};
}

named! {
    Engine {
        Elasticsearch = "elasticsearch", OpenSearch = "opensearch", Meilisearch = "meilisearch",
        Qdrant = "qdrant", Algolia = "algolia", Typesense = "typesense"
    }
    Action {
        Search = "search", Write = "write", Update = "update", Delete = "delete",
        Manage = "manage", Other = "other"
    }
    Format {
        Json = "json", Problem = "problem", Elasticsearch = "elasticsearch",
        OpenSearch = "opensearch", Meilisearch = "meilisearch", Qdrant = "qdrant",
        Algolia = "algolia", Typesense = "typesense"
    }
    QuotaHeaders { None = "none", Ietf10 = "ietf-10", XRateLimit = "x-ratelimit" }
    Criticality { Critical = "critical", Normal = "normal", Sheddable = "sheddable" }
    OnTimeout { Reject = "reject", Admit = "admit", Keep = "keep" }
    OnFailure { Local = "local", Admit = "admit", Reject = "reject" }
}

/// Whether `typed` is `name`, whatever its letter case and its separators.
pub(super) fn is_spelling_of(typed: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = char> {
        text.chars()
            .filter(|c| !c.is_whitespace() && !matches!(c, '-' | '_'))
            .map(|c| c.to_ascii_lowercase())
    }
    letters(typed).eq(letters(name))
}
