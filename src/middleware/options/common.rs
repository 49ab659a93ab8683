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

#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) counters: Arc<Counters>,
    pub(crate) responder: Responder,
    pub(crate) exempt: Option<Callback<bool>>,
    pub(crate) gives_slot: bool,
    pub(crate) gives_allowance: bool,
    /// Counts the clones of the layer that have since been given options of their own.
    pub(crate) clones: Arc<()>,
}

impl Options {
    /// Whether an option is set that only works on HTTP.
    pub(crate) fn reads_heads(&self) -> bool {
        self.exempt.is_some() || self.gives_slot || self.gives_allowance
    }

    pub(crate) fn new(name: &str) -> Self {
        Self {
            counters: Counters::new(name),
            responder: Responder::default(),
            exempt: None,
            gives_slot: false,
            gives_allowance: false,
            clones: Arc::default(),
        }
    }
}
