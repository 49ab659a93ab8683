//! An axum app on two workers, whose searches compute, behind one of several guards.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::error_handling::HandleErrorLayer;
use axum::extract::Path;
use axum::routing::get;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tower::{BoxError, ServiceBuilder};
use tower_weir::key::ApiKey;
use tower_weir::{Adaptive, ConcurrencyLimitLayer, Limits};

use crate::process::{self, Server};

static POOL: Semaphore = Semaphore::const_new(16);
static CHUNK: [u8; 64 << 10] = [b'x'; 64 << 10];

/// `place` is where a search computes, for `millis` of a core's time.
pub fn start(guard: &str, place: &str, millis: u64) -> Server {
    Server::role(&format!("app {guard},{place},{millis}"))
}

pub fn serve(settings: &str) -> ! {
    let [guard, place, millis] = *settings.to_owned().leak().split(',').collect::<Vec<_>>() else {
        panic!("no such app: {settings}");
    };
    let work = Duration::from_millis(millis.parse().unwrap());
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async {
        let app = Router::new()
            .route("/search", get(move || search(place, work)))
            .route(
                "/poll/{millis}",
                get(async |Path(it)| sleep(Duration::from_millis(it)).await),
            )
            .route("/events", get(events))
            .route("/download", get(download));
        process::serve(guarded(app, guard)).await;
    });
    unreachable!()
}

fn guarded(app: Router, guard: &str) -> Router {
    let fair = |slots: ConcurrencyLimitLayer| {
        let slots = slots.queue(1_000, Duration::from_secs(5));
        Limits::new().with(slots.fair_by(ApiKey::new())).for_axum()
    };
    match guard {
        "no guard" => app,
        "automatic" => app.route_layer(Limits::automatic().for_axum()),
        "8 slots" => app.route_layer(fair(ConcurrencyLimitLayer::new(8))),
        "adaptive" => app.route_layer(fair(ConcurrencyLimitLayer::adaptive(Adaptive::new()))),
        "tower's stack" => {
            let refuse = HandleErrorLayer::new(async |_: BoxError| StatusCode::TOO_MANY_REQUESTS);
            let shedding = ServiceBuilder::new().layer(refuse).load_shed().buffer(64);
            Router::new().fallback_service(shedding.concurrency_limit(8).service(app))
        }
        _ => panic!("no such guard: {guard}"),
    }
}

async fn search(place: &str, work: Duration) {
    match place {
        "in place" => compute(work),
        "spawn_blocking" => spawn_blocking(move || compute(work)).await.unwrap(),
        "rayon" => {
            let (done, is_done) = oneshot::channel();
            rayon::spawn(move || {
                compute(work);
                done.send(()).ok();
            });
            is_done.await.unwrap();
        }
        // As a database on the same cores would.
        "a pool of 16" => {
            let _connection = POOL.acquire().await;
            spawn_blocking(move || compute(work)).await.unwrap();
        }
        _ => panic!("no such place: {place}"),
    }
}

/// By the thread's own clock, so that sharing a core makes it take longer.
fn compute(work: Duration) {
    let cpu_time = || {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: `time` is valid for writes.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    let start = cpu_time();
    while cpu_time() - start < work {
        (0..10_000_u64).for_each(|step| _ = std::hint::black_box(step));
    }
}

async fn events() -> Body {
    Body::from_stream(stream::repeat(()).then(async |()| {
        sleep(Duration::from_millis(700)).await;
        Ok::<_, Infallible>("data: news\n\n")
    }))
}

async fn download() -> Body {
    Body::from_stream(stream::repeat(Ok::<_, Infallible>(Bytes::from_static(&CHUNK))).take(1_024))
}
