//! The same routes on both frameworks.
//!
//! | Path | Answer |
//! |---|---|
//! | `/echo`, `/_bulk` | The body, or 400 if it cannot be read |
//! | `/handler-error`, `/middleware-error` | An error, raised there, if the body cannot be read |
//! | `/handler-rejection`, `/middleware-rejection` | A `Rejection`, raised there |
//! | `/stream` | One chunk, and a second once the test allows it |
//! | `/job` | 200 after a blocking job, which has the `Slot` and ends once the test allows it |
//! | `/socket` | 101, and a task has the `Slot` until the test allows it to end |
//! | `/endless` | Chunks without end |
//! | `/report` | The limits that would have refused the request |
//! | `/status/{code}` | That status |
//! | any other | 200 |

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::Semaphore;
use tower_weir::{Quota, RateLimiter, Rejection, Report, Slot};

fn two_chunks(ends: Arc<Semaphore>) -> impl Stream<Item = Result<Bytes, Infallible>> {
    let last = async move {
        ends.acquire().await.unwrap().forget();
        "last"
    };
    let chunks = stream::iter(["first "]).chain(stream::once(last));
    chunks.map(|text| Ok(text.into()))
}

fn endless() -> impl Stream<Item = Result<Bytes, Infallible>> {
    stream::repeat(Ok(Bytes::from(vec![0; 64 << 10])))
}

async fn work(slot: Slot, ends: Arc<Semaphore>) {
    ends.acquire().await.unwrap().forget();
    drop(slot);
}

async fn job(slot: Slot, ends: Arc<Semaphore>) -> &'static str {
    let runtime = tokio::runtime::Handle::current();
    let job = tokio::task::spawn_blocking(move || runtime.block_on(work(slot, ends)));
    job.await.map_or("failed", |()| "done")
}

async fn ask_closed_shard() -> Result<&'static str, Rejection> {
    RateLimiter::new(Quota::per_second(0)).check(1)?;
    Ok("stored")
}

async fn report(report: Report) -> String {
    report.would_refuse().iter().map(Rejection::limit).collect()
}

pub mod on_axum {
    use axum::body::{Body, to_bytes};
    use axum::extract::{Path, Request};
    use axum::middleware::{Next, from_fn};
    use axum::routing::any;
    use axum::{Extension, Router};
    use http::StatusCode;

    use super::*;

    pub fn routes(ends: Arc<Semaphore>) -> Router {
        let read = async |body: Body, failure: StatusCode| {
            to_bytes(body, usize::MAX).await.map_err(|_| failure)
        };
        let echo = move |body| read(body, StatusCode::BAD_REQUEST);
        let strict = move |body| read(body, StatusCode::INTERNAL_SERVER_ERROR);
        let reading = from_fn(move |request: Request, _: Next| strict(request.into_body()));
        let rejecting = from_fn(|_: Request, _: Next| ask_closed_shard());
        let status = async |Path(code): Path<u16>| StatusCode::from_u16(code).unwrap();
        let (for_job, for_socket) = (ends.clone(), ends.clone());
        let socket = async move |Extension(slot)| {
            tokio::spawn(work(slot, for_socket));
            StatusCode::SWITCHING_PROTOCOLS
        };
        Router::new()
            .route("/job", any(move |Extension(slot)| job(slot, for_job)))
            .route("/socket", any(socket))
            .route("/endless", any(async || Body::from_stream(endless())))
            .route("/echo", any(echo))
            .route("/report", any(report))
            .route("/_bulk", any(echo))
            .route("/handler-error", any(strict))
            .route("/middleware-error", any(()).layer(reading))
            .route("/handler-rejection", any(ask_closed_shard))
            .route("/middleware-rejection", any(()).layer(rejecting))
            .route(
                "/stream",
                any(async move || Body::from_stream(two_chunks(ends))),
            )
            .route("/status/{code}", any(status))
            .fallback("ok")
    }
}

pub mod on_actix {
    use actix_web::body::BoxBody;
    use actix_web::dev::{ServiceRequest, ServiceResponse};
    use actix_web::error::{ErrorBadRequest, ErrorInternalServerError};
    use actix_web::http::StatusCode;
    use actix_web::middleware::{Next, from_fn};
    use actix_web::web::{Path, Payload, ReqData, ServiceConfig, resource, to};
    use actix_web::{HttpResponse, Result};

    use super::*;

    pub fn routes(config: &mut ServiceConfig, ends: Arc<Semaphore>) {
        let echo = async |body: Payload| body.to_bytes().await.map_err(ErrorBadRequest);
        let (for_job, for_socket) = (ends.clone(), ends.clone());
        let job = move |slot: ReqData<Slot>| job(slot.into_inner(), for_job.clone());
        let socket = move |slot: ReqData<Slot>| {
            actix_web::rt::spawn(work(slot.into_inner(), for_socket.clone()));
            HttpResponse::SwitchingProtocols()
        };
        let stream = move || {
            let chunks = two_chunks(ends.clone());
            async { HttpResponse::Ok().streaming(chunks) }
        };
        let status =
            async |code: Path<u16>| HttpResponse::new(StatusCode::from_u16(*code).unwrap());
        config
            .service(resource(["/echo", "/_bulk"]).to(echo))
            .service(resource("/handler-error").to(strict))
            .service(resource("/middleware-error").wrap(from_fn(reading)))
            .service(resource("/handler-rejection").to(ask_closed_shard))
            .service(resource("/middleware-rejection").wrap(from_fn(rejecting)))
            .service(resource("/stream").to(stream))
            .service(resource("/job").to(job))
            .service(resource("/report").to(report))
            .service(resource("/socket").to(socket))
            .service(resource("/endless").to(async || HttpResponse::Ok().streaming(endless())))
            .service(resource("/status/{code}").to(status))
            .default_service(to(async || "ok"));
    }

    async fn strict(body: Payload) -> Result<Bytes> {
        body.to_bytes().await.map_err(ErrorInternalServerError)
    }

    async fn reading(mut request: ServiceRequest, _: Next<BoxBody>) -> Result<ServiceResponse> {
        let body = strict(request.extract::<Payload>().await?).await?;
        Ok(request.into_response(HttpResponse::Ok().body(body)))
    }

    async fn rejecting(request: ServiceRequest, next: Next<BoxBody>) -> Result<ServiceResponse> {
        ask_closed_shard().await?;
        next.call(request).await
    }
}
