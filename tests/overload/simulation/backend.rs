//! The inner service, which does a request's work on the world's machine.

use std::convert::Infallible;
use std::pin::pin;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use tower::util::BoxCloneService;
use tower::{BoxError, Service, ServiceExt};
use tower_weir::Slot;

use super::{Style, World};

/// The layers under test, around a backend.
pub type Stack = BoxCloneService<Request<Body>, Response<Body>, Infallible>;

/// What a request asks of the backend, in its extensions.
#[derive(Clone, Copy)]
pub(super) struct Job {
    pub id: usize,
    pub work: f64,
    pub style: Style,
}

pub fn stack<S, B>(service: S) -> Stack
where
    S: Service<Request<Body>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    BoxCloneService::new(service.map_response(|response: Response<B>| response.map(Body::new)))
}

impl World {
    pub fn backend<B>(&self) -> BoxCloneService<Request<B>, Response<Body>, Infallible>
    where
        B: HttpBody + Send + 'static,
    {
        let world = self.clone();
        BoxCloneService::new(tower::service_fn(move |request: Request<B>| {
            let job: Job = *request.extensions().get().unwrap();
            let slot: Option<Slot> = request.extensions().get().cloned();
            let now = world.now();
            world.state().records[job.id].entered = Some(now);
            let (world, body) = (world.clone(), request.into_body());
            async move {
                let mut body = pin!(body);
                while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
                Ok(world.answer(job, slot).await)
            }
        }))
    }

    async fn answer(self, job: Job, slot: Option<Slot>) -> Response<Body> {
        let status = match job.style {
            Style::Plain | Style::Unseen => self.work(job).await,
            Style::Spawned => {
                let task = tokio::spawn(async move {
                    let _slot = slot;
                    self.work(job).await
                });
                task.await.unwrap()
            }
            Style::Failing => StatusCode::INTERNAL_SERVER_ERROR,
            Style::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Style::Prepared { lead } => {
                self.sleep(lead).await;
                self.work(job).await
            }
            Style::LongPoll => {
                self.sleep(job.work).await;
                StatusCode::OK
            }
            Style::Events => {
                let events =
                    futures_util::stream::repeat(self)
                        .take(10)
                        .then(move |world| async move {
                            world.sleep(job.work / 10.0).await;
                            Ok::<_, Infallible>("data: news\n\n")
                        });
                return Response::new(Body::from_stream(events));
            }
            Style::Streamed { lead } => {
                self.sleep(lead).await;
                let chunk = futures_util::stream::once(async move {
                    self.work(job).await;
                    Ok::<_, Infallible>("hits")
                });
                return Response::new(Body::from_stream(chunk));
            }
        };
        let response = Response::builder().status(status);
        response.body(Body::empty()).unwrap()
    }

    async fn work(&self, job: Job) -> StatusCode {
        let Some(finished) = self.state().jobs.add(job.id, job.work) else {
            return StatusCode::SERVICE_UNAVAILABLE;
        };
        let _cancel = Cancel(self, job.id);
        let started = finished.await.ok();
        self.state().records[job.id].started = started;
        StatusCode::OK
    }
}

/// Takes a job off the machine when its request is dropped.
struct Cancel<'a>(&'a World, usize);

impl Drop for Cancel<'_> {
    fn drop(&mut self) {
        self.0.state().jobs.cancel(self.1);
    }
}
