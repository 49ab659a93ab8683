use std::net::SocketAddr;

use tonic::Code::{self, *};
use tonic::Status;
use tower_weir::key::{ApiKey, ClientIp, MissingKey};
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, EmergencyBlock, IpFilterLayer, Signal,
};

use super::echo::EchoClient;
use crate::harness::{SHORT, allowance, bounded, memory_at};

async fn unary(host: u8, server: SocketAddr, text: &'static str) -> Result<bytes::Bytes, Status> {
    bounded(async { EchoClient::connect(host, server).await.unary(text).await }).await
}

fn assert_refusal(status: &Status, code: Code, limit: &str, may_retry: bool) {
    assert_eq!(status.code(), code, "{status:?}");
    assert!(status.message().contains(limit), "{status:?}");
    let number = |name| {
        status
            .metadata()
            .get(name)?
            .to_str()
            .ok()?
            .parse::<i64>()
            .ok()
    };
    let (pushback, retry_after) = (
        number("grpc-retry-pushback-ms").unwrap(),
        number("retry-after"),
    );
    if may_retry {
        assert!(pushback > 0, "{status:?}");
        assert_eq!(retry_after, Some((pushback + 999) / 1_000), "{status:?}");
    } else {
        assert_eq!((pushback, retry_after), (-1, None), "{status:?}");
    }
}

#[tokio::test]
async fn each_kind_of_refusal_arrives_with_its_status_message_and_pushback() {
    let block = EmergencyBlock::new();
    block.set_enabled(true);
    let rate = |layer: tower_weir::RateLimitLayer| serve_tonic!(layer);
    let keyed = allowance(1)
        .per(ApiKey::new())
        .on_missing_key(MissingKey::Refuse);
    let behind = BacklogLayer::new().signal(Signal::new("jobs", || 2).refuse_above(1));
    let filter = IpFilterLayer::new().deny("127.0.0.1".parse().unwrap());
    let policy = Policy::from_toml("engine = 'qdrant'\n[limits.closed]\nrate = '0/s'").unwrap();
    let table = [
        (
            rate(allowance(0).message("100% über")),
            ResourceExhausted,
            "100% über",
            true,
        ),
        (
            rate(allowance(1).cost(|_| 2)),
            ResourceExhausted,
            "\"rate\"",
            false,
        ),
        (rate(keyed), Unauthenticated, "\"rate\"", false),
        (
            rate(allowance(1).blocked_by(&block)),
            Unavailable,
            "block",
            true,
        ),
        (
            serve_tonic!(ConcurrencyLimitLayer::new(0)),
            ResourceExhausted,
            "\"concurrency\"",
            true,
        ),
        (
            serve_tonic!(memory_at(95).max_hold(SHORT)),
            ResourceExhausted,
            "\"memory\"",
            true,
        ),
        (serve_tonic!(behind), ResourceExhausted, "jobs is 2", true),
        (serve_tonic!(filter), PermissionDenied, "address", false),
        (
            serve_tonic!(PolicyLayer::new(policy).unwrap()),
            ResourceExhausted,
            "\"closed\"",
            true,
        ),
    ];
    for (server, code, text, may_retry) in table {
        let mut client = bounded(EchoClient::connect(1, server)).await;
        let unary = bounded(client.unary("hello")).await.unwrap_err();
        let streaming = bounded(client.chat()).await.unwrap_err();
        for status in [unary, streaming] {
            assert_refusal(&status, code, text, may_retry);
        }
    }
}

#[tokio::test]
async fn a_wait_that_runs_out_is_a_refusal() {
    let server = serve_tonic!(ConcurrencyLimitLayer::new(1).queue(1, SHORT));
    let mut client = bounded(EchoClient::connect(1, server)).await;
    let _chat = bounded(client.chat()).await.unwrap();
    let status = bounded(client.unary("hello")).await.unwrap_err();
    assert_refusal(&status, ResourceExhausted, "\"concurrency\"", true);
}

#[tokio::test]
async fn each_address_has_its_own_bucket() {
    let server = serve_tonic!(allowance(1).per(ClientIp::new()));
    assert_eq!(unary(2, server, "hello").await.unwrap(), "hello");
    let status = unary(2, server, "hello").await.unwrap_err();
    assert_refusal(&status, ResourceExhausted, "\"rate\"", true);
    assert_eq!(unary(3, server, "hello").await.unwrap(), "hello");
}

#[tokio::test]
async fn a_grpc_status_is_an_outcome_to_charge_by() {
    let server = serve_tonic!(allowance(1).charge_if(|status| status == 401));
    let rows = [
        ("hello", None),
        ("hello", None),
        ("wrong password", Some(Unauthenticated)),
        ("hello", Some(ResourceExhausted)),
    ];
    for (text, code) in rows {
        assert_eq!(
            unary(1, server, text)
                .await
                .err()
                .map(|status| status.code()),
            code
        );
    }
}

#[tokio::test]
async fn a_message_over_the_cap_is_refused_and_refunded() {
    // The cap counts the five bytes that frame a message.
    let server = serve_tonic!((allowance(1), BodyLimitLayer::new(10)));
    let status = unary(1, server, "hello!").await.unwrap_err();
    assert_refusal(&status, ResourceExhausted, "at most 10 bytes", false);
    assert_eq!(unary(1, server, "hello").await.unwrap(), "hello");
}
