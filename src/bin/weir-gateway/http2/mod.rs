//! Serves one HTTP/2 connection.
//!
//! It uses h2 itself and not through hyper, which fixes a connection's windows when it opens.

mod budget;
mod respond;
mod upload;
mod window;

use std::future::{pending, ready};
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::server::Builder;
use h2::{Ping, PingPong};
use http::Request;
use http_body::Body as _;
use tokio::time::{sleep, timeout};

use super::activity::Verdict;
use super::headers;
use super::orders::Orders;
use super::reply::Fault;
use super::server::{App, Conversation};
use super::stall::Source;
use super::wire::Stream;
use budget::Budget;
use window::{NARROW, NARROW_CONNECTION, STREAMS, Window};

pub use upload::Upload;

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const SEND_BUFFER: usize = headers::MAX_BYTES;
const PONG_WAIT: Duration = Duration::from_secs(20);

pub async fn serve(
    stream: impl Stream,
    mut conversation: Conversation<impl App>,
    mut orders: Orders<'_>,
) {
    let handshake = Builder::new()
        .max_concurrent_streams(STREAMS)
        .initial_window_size(NARROW)
        .initial_connection_window_size(NARROW_CONNECTION)
        // HTTP/2 counts 32 bytes more for each line.
        .max_header_list_size((headers::MAX_BYTES + 32 * headers::MAX_LINES) as u32)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake::<_, Bytes>(stream);
    let Ok(mut connection) = handshake.await else {
        return;
    };
    let mut is_dead = pin!(until_no_pong(
        connection.ping_pong(),
        conversation.patience().idle
    ));
    let (mut window, budget) = (Window::default(), Budget::new());
    loop {
        tokio::select! {
            accepted = connection.accept() => {
                let Some(Ok((request, responder))) = accepted else { return };
                let (head, stream) = request.into_parts();
                let body = Upload::new(stream, &head.headers, &window);
                let reply = respond::Reply {
                    responder,
                    is_head: head.method == http::Method::HEAD,
                    budget: budget.clone(),
                };
                match budget.try_admit(&head, body.size_hint().exact()) {
                    Some(share) => {
                        let request = Request::from_parts(head, Source::Right(Box::new(body)));
                        let answer = conversation.answer(request, None);
                        tokio::spawn(reply.send(answer).map(|()| drop(share)));
                    }
                    None => _ = tokio::spawn(reply.send(ready(Ok(conversation.refuse(Fault::FULL))))),
                }
            }
            () = window.until_due() => window.adjust(&mut connection),
            verdict = orders.next() => match verdict {
                Verdict::Close => connection.graceful_shutdown(),
                Verdict::Drop => return,
            },
            () = &mut is_dead => return,
        }
    }
}

/// A client that has vanished would keep its requests waiting.
async fn until_no_pong(pings: Option<PingPong>, pause: Duration) {
    let Some(mut pings) = pings else {
        return pending().await;
    };
    loop {
        sleep(pause).await;
        if !matches!(
            timeout(PONG_WAIT, pings.ping(Ping::opaque())).await,
            Ok(Ok(_))
        ) {
            return;
        }
    }
}
