//! The head of a response, on any framework.

use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::{Rejection, grpc};

pub(crate) trait ResponseHead {
    fn http_status(&self) -> StatusCode;

    /// Set if a layer further in refused the request.
    fn rejection(&self) -> Option<Rejection>;

    /// Every value of a header, in order.
    fn values(&self, name: &HeaderName) -> impl Iterator<Item = &[u8]>;

    fn set(&mut self, name: &'static HeaderName, value: &[u8]);

    fn get(&self, name: &HeaderName) -> Option<&[u8]> {
        self.values(name).next()
    }

    /// The status, where a gRPC failure reads as its HTTP equivalent.
    fn status(&self) -> StatusCode {
        static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
        let status = self.get(&GRPC_STATUS);
        status.map_or(self.http_status(), grpc::http_status_of_grpc)
    }
}

impl<B> ResponseHead for Response<B> {
    fn http_status(&self) -> StatusCode {
        self.status()
    }

    fn rejection(&self) -> Option<Rejection> {
        self.extensions().get().cloned()
    }

    fn values(&self, name: &HeaderName) -> impl Iterator<Item = &[u8]> {
        self.headers()
            .get_all(name)
            .iter()
            .map(HeaderValue::as_bytes)
    }

    fn set(&mut self, name: &'static HeaderName, value: &[u8]) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            // An upstream's response may have filled the map already.
            self.headers_mut().try_insert(name, value).ok();
        }
    }
}
