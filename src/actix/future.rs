use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use actix_web::Error;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse};
use pin_project_lite::pin_project;

use super::ResponseBody;
use super::convert::{RefusalError, UploadEnd, into_payload, into_response, reshape, take_body};
use crate::middleware::contract::{Decision, Gate, Pass, ResponseHead, Retained};
use crate::middleware::service::InFlight;
use crate::rejection::Rejection;

type Answered<B, L> = Result<ServiceResponse<ResponseBody<B, L>>, Error>;

pin_project! {
    /// The future of an actix-web [`Weir`](super::Weir).
    pub struct ResponseFuture<F, B, L>
    where
        L: Gate,
    {
        #[pin]
        state: State<F, L::Pass, Answered<B, L>>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<F, P, T> {
        Running { #[pin] inner: F, in_flight: InFlight<P> },
        Deciding { all: Pin<Box<dyn Future<Output = T>>> },
    }
}

impl<F, B: 'static, L: Gate> ResponseFuture<F, B, L> {
    #[inline]
    pub(super) fn run(inner: F, in_flight: InFlight<L::Pass>) -> Self {
        let state = State::Running { inner, in_flight };
        Self { state }
    }

    /// For a request that is refused, waits, or has rules for its body.
    #[inline(never)]
    pub(super) fn follow<S>(
        inner: Rc<S>,
        layer: L,
        decision: Decision,
        in_flight: InFlight<L::Pass>,
        mut request: ServiceRequest,
    ) -> Self
    where
        S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    {
        let all = Box::pin(async move {
            let (body, drain, upload_end) = take_body(&mut request);
            match in_flight
                .follow(&layer, decision, &mut request, body, drain)
                .await
            {
                Ok((mut in_flight, body)) => {
                    request.set_payload(into_payload(body));
                    poll_fn(|cx| inner.poll_ready(cx)).await?;
                    in_flight.pass.begin();
                    let result = inner.call(request).await;
                    finish(&mut in_flight, result, upload_end)
                }
                Err(refusal) => {
                    // actix-web closes a connection whose request it has not decoded to the end,
                    // and it calls us before it decodes a body that came with the head.
                    if upload_end.is_some() {
                        tokio::task::yield_now().await;
                    }
                    let response = request.into_response(into_response(refusal));
                    Ok(response.map_body(|_, text| ResponseBody::refusal(text, upload_end)))
                }
            }
        });
        let state = State::Deciding { all };
        Self { state }
    }
}

impl<F, B, L> Future for ResponseFuture<F, B, L>
where
    F: Future<Output = Result<ServiceResponse<B>, Error>>,
    L: Gate,
{
    type Output = Answered<B, L>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().state.project() {
            StateProjection::Running { inner, in_flight } => {
                let result = ready!(inner.poll(cx));
                Poll::Ready(finish(in_flight, result, None))
            }
            StateProjection::Deciding { all } => all.as_mut().poll(cx),
        }
    }
}

#[inline]
fn finish<B, L: Gate>(
    in_flight: &mut InFlight<L::Pass>,
    result: Result<ServiceResponse<B>, Error>,
    upload_end: UploadEnd,
) -> Answered<B, L> {
    let Some(mut refusal) = in_flight.refusal() else {
        let mut response = match result {
            Ok(response) => response,
            Err(error) => return Err(end_with_error(in_flight, error)),
        };
        if let Some(mapper) = in_flight.pass.mapper()
            && let Some(mut refusal) = reshape(response.response_mut(), mapper)
        {
            in_flight.pass.end(&mut refusal);
            let response = response.into_response(refusal);
            return Ok(response.map_body(|_, text| ResponseBody::refusal(text, upload_end)));
        }
        let mut retained = in_flight.pass.end(response.response_mut());
        // The body of a refusal from further in lasts while the upload is read off.
        if !retained.is_nothing() && response.response().rejection().is_some() {
            retained = Default::default();
        }
        return Ok(response.map_body(|_, body| ResponseBody::inner(body, retained)));
    };
    in_flight.pass.end(&mut refusal);
    match result {
        Ok(response) => {
            let response = response.into_response(into_response(refusal));
            Ok(response.map_body(|_, text| ResponseBody::refusal(text, upload_end)))
        }
        Err(_) => Err(RefusalError(refusal).into()),
    }
}

/// A refusal from further in costs nothing here, also when it comes as an error.
#[cold]
fn end_with_error<P: Pass>(in_flight: &mut InFlight<P>, error: Error) -> Error {
    if let Some(RefusalError(refusal)) = error.as_error() {
        let mut refusal = refusal.clone();
        in_flight.pass.end(&mut refusal);
        return RefusalError(refusal).into();
    }
    if error.as_error::<Rejection>().is_some() {
        in_flight.pass.end(&mut error.error_response());
    }
    *in_flight = InFlight::default();
    error
}
