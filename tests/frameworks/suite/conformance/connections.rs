//! What a refusal does to an HTTP/1.1 connection.

use std::time::Duration;

use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer};

use crate::harness::{Target, Wire, allowance, get};

on_http1!(
    a_client_that_writes_5_mib_before_it_reads_gets_the_refusal,
    a_refused_upload_holds_no_slot_while_it_is_read_off,
    a_connection_is_reused_after_a_refusal,
    a_slow_writer_gets_the_refusal,
);

const MIB: usize = 1 << 20;

async fn a_client_that_writes_5_mib_before_it_reads_gets_the_refusal(on: Target) {
    let server = on.serve(&[&BodyLimitLayer::new(MIB as u64)]);
    let framings = [
        (format!("content-length: {}\r\n", 5 * MIB), "", ""),
        (
            "transfer-encoding: chunked\r\n".into(),
            "500000\r\n",
            "\r\n0\r\n\r\n",
        ),
    ];
    for (header, opening, closing) in framings {
        let mut wire = Wire::to(&server).await;
        wire.request("POST /echo", &header, opening).await;
        wire.write(&vec![b'x'; 5 * MIB]).await;
        wire.write(closing.as_bytes()).await;
        assert_eq!(wire.reply().await.verdict(), "413 body_too_large");
    }
}

async fn a_refused_upload_holds_no_slot_while_it_is_read_off(on: Target) {
    let server = on.serve(&[&ConcurrencyLimitLayer::new(1), &BodyLimitLayer::new(4)]);
    let mut wire = Wire::to(&server).await;
    wire.request("POST /echo", "content-length: 5\r\n", "x")
        .await;
    assert_eq!(wire.reply().await.status, 413);
    server.expect([(get("/"), "200")]).await;
}

async fn a_connection_is_reused_after_a_refusal(on: Target) {
    let closed = allowance(0).exempt_if(|head| head.path() == "/echo");
    let server = on.serve(&[&closed, &BodyLimitLayer::new(4)]);
    let (declared, chunked) = ("content-length: 5\r\n", "transfer-encoding: chunked\r\n");
    let rows = [
        ("GET /", "", "", 429),
        ("POST /", declared, "hello", 429),
        ("POST /", chunked, "5\r\nhello\r\n0\r\n\r\n", 429),
        ("POST /echo", declared, "hello", 413),
        ("POST /echo", chunked, "5\r\nhello\r\n0\r\n\r\n", 413),
        ("POST /echo", "content-length: 2\r\n", "hi", 200),
    ];
    let mut wire = Wire::to(&server).await;
    for (line, header, body, status) in rows {
        wire.request(line, header, body).await;
        let reply = wire.reply().await;
        assert_eq!(
            (reply.status, reply.header("connection")),
            (status, None),
            "{line} {header}"
        );
    }
}

async fn a_slow_writer_gets_the_refusal(on: Target) {
    let server = on.serve(&[&BodyLimitLayer::new(4)]);
    let mut wire = Wire::to(&server).await;
    wire.request(
        "POST /echo",
        &format!("content-length: {}\r\n", 5 * MIB),
        "",
    )
    .await;
    // Longer than the second for which actix-web reads on by itself.
    tokio::time::sleep(Duration::from_millis(1_300)).await;
    wire.write(&vec![b'x'; 5 * MIB]).await;
    assert_eq!(wire.reply().await.verdict(), "413 body_too_large");
}
