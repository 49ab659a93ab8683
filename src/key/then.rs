use std::any::Any;
use std::fmt;
use std::sync::Arc;

use super::{ApiKey, IfNeverFound, KeyExtractor, KeyWriter, TextForm};
use crate::request::RequestHead;

/// The extractor made by [`KeyExtractor::then`].
#[derive(Clone)]
pub struct Then {
    pub(crate) levels: (Arc<dyn KeyExtractor>, Arc<dyn KeyExtractor>),
    pub(crate) is_inner_api_key: bool,
}

impl Then {
    pub(super) fn new(outer: impl KeyExtractor, inner: impl KeyExtractor) -> Self {
        Self {
            is_inner_api_key: (&inner as &dyn Any).is::<ApiKey>(),
            levels: (Arc::new(outer), Arc::new(inner)),
        }
    }
}

impl KeyExtractor for Then {
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        self.levels.extract(head, key)
    }

    fn fingerprint(&self) -> u64 {
        self.levels.fingerprint()
    }

    fn if_never_found(&self) -> IfNeverFound {
        self.levels.if_never_found()
    }

    fn text_form(&self) -> TextForm {
        self.levels.text_form()
    }

    fn two_levels(&self) -> Option<&Then> {
        Some(self)
    }
}

impl fmt::Debug for Then {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Then").finish_non_exhaustive()
    }
}
