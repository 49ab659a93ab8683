//! The options that every layer takes.

use std::fmt;
use std::sync::Arc;

use super::Counters;
use crate::rejection::Responder;
use crate::request::RequestHead;

/// A function of the request's head that the user supplied.
pub(crate) struct Callback<T>(Arc<dyn Fn(&RequestHead<'_>) -> T + Send + Sync>);

impl<T> Callback<T> {
    pub(crate) fn some(
        call: impl Fn(&RequestHead<'_>) -> T + Send + Sync + 'static,
    ) -> Option<Self> {
        Some(Self(Arc::new(call)))
    }

    #[inline]
    pub(crate) fn call(&self, head: &RequestHead<'_>) -> T {
        (self.0)(head)
    }
}

impl<T> Clone for Callback<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Callback<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Callback")
    }
}

// What a plain layer reads comes first, to share a cache line with the fields before it.
#[derive(Clone, Debug)]
#[repr(C)]
pub struct Options {
    /// No option is set that a request has to look at, other than its key.
    pub(crate) is_plain: bool,
    pub(crate) counters: Arc<Counters>,
    pub(crate) responder: Responder,
    pub(crate) exempt: Option<Callback<bool>>,
    /// Counts the clones of the layer that have since been given options of their own.
    pub(crate) clones: Arc<()>,
}

impl Options {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            counters: Counters::new(name),
            exempt: None,
            responder: Responder::default(),
            is_plain: true,
            clones: Arc::default(),
        }
    }
}
