//! A search service with three plans, monthly quotas, a warning at 80%, a usage report and a login
//! lockout. Run as many copies as you like.
//!
//! ```sh
//! redis-server &
//! cargo run --example billing --features redis &
//! for _ in $(seq 101); do curl -H 'x-api-key: sk-atelier' localhost:3000/search; done
//! curl localhost:3000/usage
//! for _ in $(seq 6); do curl -i -d guess localhost:3000/login/atelier; done
//! ```

use std::env;
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde_json::{Value, json};
use tower_weir::key::PathSegment;
use tower_weir::store::RedisStore;
use tower_weir::{ConcurrencyLimitLayer, Handle, Limits, Quota, RateLimitLayer, RequestHead};

#[derive(Clone, Copy)]
struct Plan {
    searches: Quota,
    slots: usize,
}

const FREE: Plan = plan(100, 2);
const TEAM: Plan = plan(100_000, 8);
const BUSINESS: Plan = plan(10_000_000, 32);

const fn plan(searches_a_month: u64, slots: usize) -> Plan {
    let searches = Quota::per_calendar_month(searches_a_month);
    Plan { searches, slots }
}

#[derive(Clone, Copy)]
struct Tenant {
    name: &'static str,
    password: &'static str,
    api_key: &'static str,
    plan: Plan,
}

/// In place of your database.
const TENANTS: [Tenant; 3] = [
    tenant("atelier", "easel", "sk-atelier", FREE),
    tenant("bakery", "sourdough", "sk-bakery", TEAM),
    tenant("cinema", "popcorn", "sk-cinema", BUSINESS),
];

const fn tenant(
    name: &'static str,
    password: &'static str,
    api_key: &'static str,
    plan: Plan,
) -> Tenant {
    Tenant {
        name,
        password,
        api_key,
        plan,
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let address = env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let url = env::var("REDIS_URL").unwrap_or("redis://127.0.0.1:6379".into());
    // What is billed can wait a little longer for Redis than the default allows.
    let store = RedisStore::builder(url).timeout(Duration::from_millis(250));
    let store = store.build()?;

    // The key is the tenant alone, so that its use outlasts a change of plan.
    let name = |head: &RequestHead| Some(head.extension::<Tenant>()?.name);
    let plan = |head: &RequestHead| Some(head.extension::<Tenant>()?.plan);
    let monthly = RateLimitLayer::new(FREE.searches)
        .name("monthly")
        .per(name)
        .quota_by(move |head| Some(plan(head)?.searches))
        .on_usage(80, |alert| {
            println!("{} has used 80% of {}", alert.key[0], alert.quota);
        })
        .shared(&store);
    let slots = ConcurrencyLimitLayer::new(FREE.slots)
        .per(name)
        .slots_by(move |head| Some(plan(head)?.slots))
        .queue(100, Duration::from_secs(2));

    let lockout = RateLimitLayer::new(Quota::per_hour(5))
        .name("login")
        .per(PathSegment::new(1))
        .charge_if(|status| status == StatusCode::UNAUTHORIZED)
        .ban_for(Duration::from_secs(15 * 60))
        .ban_max(Duration::from_secs(24 * 3_600))
        .shared(&store);

    let report = get(usage).with_state(monthly.handle());
    let app = Router::new()
        .route("/search", get(async || "hits\n"))
        .route_layer(Limits::new().with(monthly).with(slots))
        .route_layer(middleware::from_fn(authenticate))
        .route("/login/{name}", post(login).route_layer(lockout))
        // In a real service, this one is for your billing system alone.
        .route("/usage", report);

    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app).await?;
    Ok(())
}

async fn authenticate(mut request: Request, next: Next) -> Result<Response, StatusCode> {
    let sent = request.headers().get("x-api-key");
    let has_key = |tenant: &Tenant| sent.is_some_and(|key| key == tenant.api_key);
    let tenant = TENANTS.into_iter().find(has_key);
    let tenant = tenant.ok_or(StatusCode::UNAUTHORIZED)?;
    request.extensions_mut().insert(tenant);
    Ok(next.run(request).await)
}

async fn login(Path(name): Path<String>, password: String) -> Result<&'static str, StatusCode> {
    let is_them = |tenant: &Tenant| tenant.name == name && tenant.password == password;
    let tenant = TENANTS.into_iter().find(is_them);
    Ok(tenant.ok_or(StatusCode::UNAUTHORIZED)?.api_key)
}

async fn usage(State(monthly): State<Handle<RateLimitLayer>>) -> Result<Json<Value>, StatusCode> {
    let names = TENANTS.map(|tenant| [tenant.name]);
    let usages = monthly.usages(&names).await;
    let usages = usages.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let lines = names.iter().zip(usages).map(|([name], usage)| {
        let line = json!({ "this_month": usage.current, "last_month": usage.previous });
        (*name, line)
    });
    Ok(Json(lines.collect()))
}
