use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use actix_web::Error;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse};
use pin_project_lite::pin_project;

use super::ResponseBody;
use super::convert::{RefusalError, UploadEnd, into_payload, into_response, reshape, take_apart};
use crate::middleware::decision::{Admission, Gate};
use crate::rejection::{Refused, Rejection, ResponseHead};

const DONE: &str = "polled after completion";

type Answered<B, L> = Result<ServiceResponse<ResponseBody<B, L>>, Error>;

pin_project! {
    /// The future of an actix-web [`Weir`](super::Weir).
    pub struct ResponseFuture<F, B, L>
    where
        L: Gate,
    {
        #[pin]
        state: State<F, Answered<B, L>>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<F, T> {
        Running { #[pin] inner: F, admission: Option<Admission> },
        Deciding { all: Pin<Box<dyn Future<Output = T>>> },
    }
}

impl<F, B: 'static, L: Gate> ResponseFuture<F, B, L> {
    #[inline]
    pub(super) fn run(inner: F, admission: Admission) -> Self {
        let admission = Some(admission);
        let state = State::Running { inner, admission };
        Self { state }
    }

    /// For a request that is refused, waits, or has rules for its body.
    pub(super) fn follow<S>(
        inner: Rc<S>,
        decided: Result<(), Refused>,
        mut admission: Admission,
        request: ServiceRequest,
    ) -> Self
    where
        S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    {
        let all = Box::pin(async move {
            let (mut request, upload_end) = take_apart(request);
            let admitted = match decided {
                Ok(()) => request.admit(&mut admission).await,
                Err(refused) => Err(request.refuse(refused, &mut admission)),
            };
            match admitted {
                Ok(()) => {
                    request.head.set_payload(into_payload(request.body));
                    poll_fn(|cx| inner.poll_ready(cx)).await?;
                    admission.begin();
                    let mut running = pin!(inner.call(request.head));
                    let result = poll_fn(|cx| admission.work(|| running.as_mut().poll(cx))).await;
                    finish(admission, result, upload_end)
                }
                Err(refusal) => {
                    drop(admission);
                    // actix-web closes a connection whose request it has not decoded to the end,
                    // and it calls us before it decodes a body that came with the head.
                    if upload_end.is_some() {
                        tokio::task::yield_now().await;
                    }
                    let response = request.head.into_response(into_response(refusal));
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
            StateProjection::Running { inner, admission } => {
                let result = ready!(admission.as_ref().expect(DONE).work(|| inner.poll(cx)));
                Poll::Ready(finish(admission.take().expect(DONE), result, None))
            }
            StateProjection::Deciding { all } => all.as_mut().poll(cx),
        }
    }
}

#[inline]
fn finish<B, L: Gate>(
    admission: Admission,
    result: Result<ServiceResponse<B>, Error>,
    upload_end: UploadEnd,
) -> Answered<B, L> {
    let (mut response, refusal) = match (result, admission.body_refusal()) {
        (Ok(response), refusal) => (response, refusal.map(into_response)),
        (Err(error), refusal) => return Err(end_with_error(admission, error, refusal)),
    };
    let own = || reshape(response.response_mut(), admission.mapper.as_ref()?);
    if let Some(mut refusal) = refusal.or_else(own) {
        admission.answer(&mut refusal);
        let response = response.into_response(refusal);
        return Ok(response.map_body(|_, text| ResponseBody::refusal(text, upload_end)));
    }
    // The body of a refusal from further in lasts while the upload is read off, and keeps nothing.
    let kept = admission.answer(response.response_mut());
    let kept = kept.filter(|_| response.response().rejection().is_none());
    Ok(response.map_body(|_, body| ResponseBody::inner(body, kept)))
}

/// A refusal, of the body or from further in, costs nothing here, also when it comes as an error.
fn end_with_error(
    admission: Admission,
    error: Error,
    of_body: Option<http::Response<bytes::Bytes>>,
) -> Error {
    let further_in = || {
        error
            .as_error()
            .map(|RefusalError(refusal)| refusal.clone())
    };
    if let Some(mut refusal) = of_body.or_else(further_in) {
        admission.answer(&mut refusal);
        return RefusalError(refusal).into();
    }
    if error.as_error::<Rejection>().is_some() {
        admission.answer(&mut error.error_response());
    }
    error
}
