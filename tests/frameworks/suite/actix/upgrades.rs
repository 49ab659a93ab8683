//! After a request for an upgrade, actix-web hands over the rest of the connection as its body.

use tower_weir::BodyLimitLayer;

use super::ACTIX;
use crate::harness::{Wire, bounded};

const UPGRADE: &str = "connection: upgrade\r\nupgrade: websocket\r\n";

#[tokio::test]
async fn an_upload_that_asks_for_an_upgrade_is_capped_but_a_websocket_is_not() {
    for (line, length, refused) in [
        ("POST /echo", "", 1),
        ("POST /echo", "content-length: 0\r\n", 1),
        ("GET /echo", "", 0),
    ] {
        let cap = BodyLimitLayer::new(4);
        let server = ACTIX.serve(&[&cap]);
        bounded(async {
            let mut wire = Wire::to(&server).await;
            wire.request(line, &format!("{UPGRADE}{length}"), "too long")
                .await;
            wire.stop_writing().await;
            wire.reply().await;
        })
        .await;
        assert_eq!(cap.handle().stats().rejected, refused, "{line} {length}");
    }
}
