//! The options that every layer takes.

use std::any::Any;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::Counters;
use crate::rejection::Responder;
use crate::request::RequestHead;

/// A function of the request's head that the user supplied.
pub(crate) struct Callback<T>(Arc<dyn Fn(&RequestHead<'_>) -> T + Send + Sync>);

impl<T> Callback<T> {
    pub(crate) fn new(call: impl Fn(&RequestHead<'_>) -> T + Send + Sync + 'static) -> Self {
        Self(Arc::new(call))
    }

    pub(crate) fn some(
        call: impl Fn(&RequestHead<'_>) -> T + Send + Sync + 'static,
    ) -> Option<Self> {
        Some(Self::new(call))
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
    pub(crate) successor: Arc<Successor>,
}

/// The layer that an option has made of this one. A handle that was taken before follows it, unless
/// this one is in use as it is.
#[derive(Debug, Default)]
pub(crate) struct Successor {
    layer: OnceLock<Box<dyn Any + Send + Sync>>,
    is_in_use: AtomicBool,
}

impl Successor {
    pub(crate) fn set<L: Any + Send + Sync>(&self, layer: L) {
        self.layer.get_or_init(|| Box::new(layer));
    }

    pub(crate) fn get<L: Any>(&self) -> Option<&L> {
        let layer = self.layer.get().filter(|_| !self.is_in_use.load(Relaxed));
        layer?.downcast_ref()
    }

    pub(crate) fn note_use(&self) {
        self.is_in_use.store(true, Relaxed);
    }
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
            successor: Arc::default(),
        }
    }
}
