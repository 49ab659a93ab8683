use std::sync::Arc;

use tokio::sync::Semaphore;
use tonic::Code;
use tower_weir::{
    BodyLimitLayer, CheckLayer, ConcurrencyLimitLayer, Limits, Quota, Reason, ThroughputLayer,
    Verdict,
};

use super::echo::EchoClient;
use crate::harness::{LONG, SHORT, bounded, until};

#[tokio::test]
async fn a_stream_holds_its_slot_until_it_ends() {
    let limit = ConcurrencyLimitLayer::new(1).queue(1, LONG);
    let server = serve_tonic!(limit.clone());
    bounded(async {
        let mut client = EchoClient::connect(1, server).await;
        let (sender, mut echoes) = client.chat().await.unwrap();
        let mut other = EchoClient::connect(2, server).await;
        let waiter = tokio::spawn(async move { other.unary("next").await });
        until(|| limit.handle().stats().queued == 1).await;

        sender.send("one".into()).unwrap();
        assert_eq!(echoes.message().await.unwrap().unwrap(), "one");
        assert_eq!(
            client.unary("full").await.unwrap_err().code(),
            Code::ResourceExhausted
        );

        drop(sender);
        assert_eq!(echoes.message().await.unwrap(), None);
        assert_eq!(waiter.await.unwrap().unwrap(), "next");
    })
    .await;
}

#[tokio::test]
async fn a_cancelled_call_frees_its_place_and_its_slot() {
    let limit = ConcurrencyLimitLayer::new(1).queue(1, LONG);
    let server = serve_tonic!(limit.clone());
    bounded(async {
        let mut client = EchoClient::connect(1, server).await;
        let chat = client.chat().await.unwrap();
        tokio::select! {
            _ = client.unary("gives up") => panic!("it did not wait"),
            () = until(|| limit.handle().stats().queued == 1) => {}
        }
        until(|| limit.handle().stats().queued == 0).await;
        drop(chat);
        assert_eq!(client.unary("next").await.unwrap(), "next");
    })
    .await;
}

#[tokio::test]
async fn a_stream_is_slowed_to_the_throughput() {
    let limit = ThroughputLayer::new(Quota::new(1_000, SHORT));
    let server = serve_tonic!(limit.clone());
    bounded(async {
        let mut client = EchoClient::connect(1, server).await;
        let (sender, mut echoes) = client.chat().await.unwrap();
        let start = std::time::Instant::now();
        sender.send(vec![7; 4_995].into()).unwrap();
        assert_eq!(echoes.message().await.unwrap().unwrap(), vec![7; 4_995]);
        assert!(start.elapsed() >= 3 * SHORT, "it was not slowed");
    })
    .await;
    assert_eq!(limit.handle().stats().bytes, 5_000);
}

/// The head has gone by then, so the status is whatever the handler makes of the failed read.
#[tokio::test]
async fn a_stream_fails_once_its_messages_together_pass_the_cap() {
    let server = serve_tonic!(BodyLimitLayer::new(15));
    bounded(async {
        let mut client = EchoClient::connect(1, server).await;
        let (sender, mut echoes) = client.chat().await.unwrap();
        sender.send("hello".into()).unwrap();
        assert_eq!(echoes.message().await.unwrap().unwrap(), "hello");
        sender.send("hello".into()).unwrap();
        let status = echoes.message().await.unwrap_err();
        assert!(status.message().contains("at most 15 bytes"), "{status:?}");
    })
    .await;
}

#[tokio::test]
async fn a_stream_holds_the_guard_of_a_check_until_it_ends() {
    let pool = Arc::new(Semaphore::new(1));
    let shared = pool.clone();
    let server = serve_tonic!(CheckLayer::new(move |_| {
        let pool = shared.clone();
        Verdict::later(async move {
            tokio::task::yield_now().await;
            match pool.try_acquire_owned() {
                Ok(permit) => Verdict::admit_with(permit),
                Err(_) => Verdict::refuse(Reason::Unavailable, "the pool is empty"),
            }
        })
    }));
    bounded(async {
        let mut client = EchoClient::connect(1, server).await;
        let chat = client.chat().await.unwrap();
        let refusal = client.unary("full").await.unwrap_err();
        assert_eq!(
            (refusal.code(), refusal.message()),
            (Code::Unavailable, "the pool is empty")
        );
        drop(chat);
        until(|| pool.available_permits() == 1).await;
        assert_eq!(client.unary("next").await.unwrap(), "next");
    })
    .await;
}

#[tokio::test]
async fn automatic_limits_serve_calls_beside_quiet_streams() {
    let limits = Limits::automatic().max_wait(LONG);
    let server = serve_tonic!(limits.clone());
    bounded(async {
        let chat = async |_| EchoClient::connect(1, server).await.chat().await.unwrap();
        let mut chats = futures_util::future::join_all((0..20).map(chat)).await;
        let mut client = EchoClient::connect(2, server).await;
        assert_eq!(client.unary("beside").await.unwrap(), "beside");
        for (sender, echoes) in &mut chats {
            sender.send("one".into()).unwrap();
            assert_eq!(echoes.message().await.unwrap().unwrap(), "one");
        }
        assert_eq!(limits.handle().slots().unwrap().stats().admitted, 21);
    })
    .await;
}
