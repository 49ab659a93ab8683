//! A search server behind tower-weir's layers.
//!
//! Start it with `cargo run --example search`, and paste the `curl` lines that it prints. It
//! listens on 127.0.0.1:3000, or on the loopback address in its first argument.

mod engine;
mod status;

use std::net::SocketAddr;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{BoxError, Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};
use tower_http::{cors::CorsLayer, timeout::TimeoutLayer, trace::TraceLayer};
use tower_weir::key::{ApiKey, ClientIp};
use tower_weir::{
    BacklogLayer, BodyLimitLayer, JobTracker, Limits, MemoryLayer, Quota, QuotaHeaders,
    RateLimitLayer, RequestHead, Slot, ThroughputLayer,
};

use engine::{Document, Engine};
use status::StatusPage;

const INDEX: &str = "rivers";
const MIB: u64 = 1 << 20;

/// A request passes only if every limit admits it, and otherwise costs none of them anything.
fn search_routes(status: &mut StatusPage) -> Router<Engine> {
    let total = RateLimitLayer::new(Quota::per_second(5_000)).name("total");
    // Clients can invent API keys, so there is a limit per address beside the one per key.
    let address = RateLimitLayer::new(Quota::new(1, Duration::from_millis(50)).burst(200))
        .per(ClientIp::new())
        .name("address");
    let plan = RateLimitLayer::new(Quota::per_minute(6_000))
        .per(ApiKey::new())
        .quota_by(plan_of)
        .quota_headers(QuotaHeaders::Ietf10)
        .name("plan");
    for rate in [&total, &address, &plan] {
        status.show(rate.handle());
    }

    // It finds how many searches fit at once, and one client's flood delays only that client.
    let limits = Limits::automatic()
        .give_slot(true)
        .with(total)
        .with(address)
        .with(plan)
        .with(BodyLimitLayer::new(MIB));
    if let Some(slots) = limits.handle().slots() {
        status.show(slots);
    }
    Router::new()
        .route("/indexes/{index}/search", get(by_url).post(by_json))
        .route_layer(limits.for_axum())
}

/// A real server would look the key up. `None` is the layer's own quota.
fn plan_of(head: &RequestHead<'_>) -> Option<Quota> {
    (head.header("x-api-key") == Some("trial")).then_some(Quota::per_minute(2))
}

fn upload_routes(jobs: &JobTracker, status: &mut StatusPage) -> Router<Engine> {
    let body = BodyLimitLayer::new(16 * MIB);
    // As indexing falls behind, writers are first slowed and then refused.
    let backlog = BacklogLayer::new()
        .signal(jobs.pending().delay_above(20).refuse_above(200))
        .signal(jobs.bytes().delay_above(32 * MIB).refuse_above(128 * MIB));
    // The burst must hold the largest body.
    let throughput = ThroughputLayer::new(Quota::per_second(8 * MIB).burst(32 * MIB))
        .per(ClientIp::new())
        .queue(100, Duration::from_secs(5));
    // The handler holds a body twice: as bytes, and parsed.
    let memory = MemoryLayer::new()
        .limit_bytes(256 * MIB)
        .factor(2.0)
        .max_hold(Duration::from_secs(15));
    status.show(body.handle());
    status.show(backlog.handle());
    status.show(throughput.handle());
    status.show(memory.handle());

    let limits = Limits::new()
        .with(body)
        .with(backlog)
        .with(throughput)
        .with(memory);
    Router::new()
        .route("/indexes/{index}/documents", post(upload))
        .route_layer(DefaultBodyLimit::disable()) // axum's own cap of 2 MB
        .route_layer(limits.for_axum())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let log = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    log.with_writer(std::io::stderr).init();
    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:3000").parse();
    let Some(address) = address.ok().filter(|a: &SocketAddr| a.ip().is_loopback()) else {
        return Err("the argument must be a loopback address, such as 127.0.0.1:3000".into());
    };

    let (jobs, mut status) = (JobTracker::new(), StatusPage::new()?);
    let corpus = serde_json::from_str(include_str!("corpus.json"))?;
    let timeout = Duration::from_secs(30);
    let app = Router::new()
        .merge(search_routes(&mut status))
        .merge(upload_routes(&jobs, &mut status))
        .route("/health", get(async || "ok\n"))
        .layer((
            TraceLayer::new_for_http(),
            CorsLayer::permissive(),
            TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, timeout),
        ))
        .with_state(Engine::start(corpus, jobs)?);

    let listener = tokio::net::TcpListener::bind(address).await?;
    let (app, status_guide) = status.serve(app).await?;
    print_guide(listener.local_addr()?, &status_guide);
    // `ClientIp` reads the peer's address from the connect info.
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    Ok(axum::serve(listener, app).await?)
}

fn print_guide(address: SocketAddr, status_guide: &str) {
    let url = format!("http://{address}/indexes/{INDEX}");
    println!(
        r#"Listening on http://{address}

Search:
  curl -s -w '\n' '{url}/search?q=weir'

Get a 429 (the key "trial" may search twice a minute, and this searches three times):
  curl -s -w ' %{{http_code}}\n' -H 'x-api-key: trial' '{url}/search?q={{eel,mill,flood}}'

Add a document:
  curl -s -w '\n' -H 'content-type: application/json' -d '[{{"title":"Ford","text":"A shallow crossing."}}]' '{url}/documents'

See it all on the status page:
  {status_guide}"#
    );
}

#[derive(Deserialize)]
struct Search {
    q: String,
}

type Answer = Result<(StatusCode, Json<Value>), (StatusCode, Json<Value>)>;

async fn by_url(
    engine: State<Engine>,
    index: Path<String>,
    slot: Extension<Slot>,
    query: Query<Search>,
) -> Answer {
    by_json(engine, index, slot, Json(query.0)).await
}

async fn by_json(
    State(engine): State<Engine>,
    Path(index): Path<String>,
    Extension(slot): Extension<Slot>,
    Json(search): Json<Search>,
) -> Answer {
    check_index(&index)?;
    // A search keeps a core busy, so it runs off the async threads. It runs on if the client
    // leaves, and keeps the slot until it is done.
    let search = tokio::task::spawn_blocking(move || {
        let _slot = slot;
        engine.search(&search.q)
    });
    let hits = search.await.map_err(internal)?.map_err(internal)?;
    Ok((StatusCode::OK, Json(json!({ "hits": hits }))))
}

async fn upload(
    State(engine): State<Engine>,
    Path(index): Path<String>,
    Json(documents): Json<Vec<Document>>,
) -> Answer {
    check_index(&index)?;
    let queued = documents.len();
    engine.enqueue(documents).map_err(internal)?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "queued": queued }))))
}

fn check_index(index: &str) -> Result<(), (StatusCode, Json<Value>)> {
    let unknown = || failure(StatusCode::NOT_FOUND, format!("the only index is {INDEX}"));
    (index == INDEX).then_some(()).ok_or_else(unknown)
}

fn internal(error: impl ToString) -> (StatusCode, Json<Value>) {
    failure(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
}

fn failure(status: StatusCode, message: String) -> (StatusCode, Json<Value>) {
    (status, Json(json!({ "error": { "message": message } })))
}
