//! What has a request's head.

use http::request::Parts;

use super::RequestHead;

/// Owns a request's head while the request waits, and lends views of it.
pub(crate) trait HeadOwner {
    fn with_head<T>(&self, view: impl FnOnce(&RequestHead<'_>) -> T) -> T;

    /// Puts `value` in the request's extensions.
    fn insert<T: Clone + Send + Sync + 'static>(&mut self, value: T);
}

impl HeadOwner for (Parts, Option<u64>) {
    fn with_head<T>(&self, view: impl FnOnce(&RequestHead<'_>) -> T) -> T {
        view(&RequestHead::from(&self.0).with_exact_length(self.1))
    }

    fn insert<T: Clone + Send + Sync + 'static>(&mut self, value: T) {
        self.0.extensions.insert(value);
    }
}
