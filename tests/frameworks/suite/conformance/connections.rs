//! What a refusal does to an HTTP/1.1 connection.

use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer};

use crate::harness::{Target, Wire, get};

on_http1!(
    a_client_that_writes_5_mib_before_it_reads_gets_the_refusal,
    a_refused_upload_holds_no_slot_while_it_is_read_off,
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
