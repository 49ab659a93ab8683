//! The end of a call, as the response that an admission expects.

use http::{HeaderName, StatusCode};

use crate::middleware::decision::Admission;
use crate::rejection::{Rejection, ResponseHead};

pub(super) struct Ending<'a> {
    pub is_ok: bool,
    /// By a limit further in, so that the call costs nothing here.
    pub rejection: Option<&'a Rejection>,
}

impl Ending<'_> {
    pub(super) fn end(mut self, admission: Admission) {
        if let Some(mut kept) = admission.answer(&mut self) {
            kept.set_finished(self.is_ok);
        }
    }
}

impl ResponseHead for Ending<'_> {
    fn http_status(&self) -> StatusCode {
        match self.is_ok {
            true => StatusCode::OK,
            false => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    fn rejection(&self) -> Option<Rejection> {
        self.rejection.cloned()
    }

    fn values(&self, _: &HeaderName) -> impl Iterator<Item = &[u8]> {
        std::iter::empty()
    }

    fn set(&mut self, _: &'static HeaderName, _: &[u8]) {}
}
