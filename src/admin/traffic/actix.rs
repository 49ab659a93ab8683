//! The layer as actix-web middleware.

use std::future::{Ready, ready};

use actix_web::Error;
use actix_web::body::MessageBody;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};

use super::TrafficLayer;
use crate::actix::{ResponseBody, Weir};

impl<S, B> Transform<S, ServiceRequest> for TrafficLayer
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse<ResponseBody<B, Self>>;
    type Error = Error;
    type Transform = Weir<S, Self>;
    type InitError = ();
    type Future = Ready<Result<Weir<S, Self>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(Weir::new(inner, self.clone())))
    }
}
