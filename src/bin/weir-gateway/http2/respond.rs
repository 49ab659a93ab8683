//! Sends one response on its stream.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::time::SystemTime;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{HeaderValue, Response};
use http_body::Body;
use http_body_util::BodyExt;

use super::budget::Budget;

/// A response up to this size takes nothing of the budget.
const SHORT_BYTES: usize = 16 << 10;

pub struct Reply {
    pub responder: SendResponse<Bytes>,
    pub is_head: bool,
    pub budget: Budget,
}

impl Reply {
    /// It stops at once when the client resets the stream.
    pub async fn send<B: Body<Data = Bytes>>(
        self,
        answer: impl Future<Output = Result<Response<B>, Infallible>>,
    ) {
        let Self {
            mut responder,
            is_head,
            budget,
        } = self;
        let Ok(response) = tokio::select! {
            biased;
            _ = poll_fn(|cx| responder.poll_reset(cx)) => return,
            response = answer => response,
        };
        let (mut head, body) = response.into_parts();
        let now = || HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()));
        head.headers
            .entry(DATE)
            .or_insert_with(|| now().expect("a date is a valid value"));
        if let Some(length) = body.size_hint().exact().filter(|_| !body.is_end_stream()) {
            head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
        }
        let has_ended = is_head || body.is_end_stream();
        if let (Ok(mut stream), false) = (
            responder.send_response(Response::from_parts(head, ()), has_ended),
            has_ended,
        ) && send_body(body, &mut stream, budget).await.is_none()
        {
            stream.send_reset(Reason::INTERNAL_ERROR);
        }
    }
}

async fn send_body(
    body: impl Body<Data = Bytes>,
    stream: &mut SendStream<Bytes>,
    budget: Budget,
) -> Option<()> {
    let (mut body, mut sent, mut share) = (pin!(body), 0, None);
    loop {
        let next = async {
            if sent > SHORT_BYTES && share.is_none() {
                share = budget.for_long_response().await;
            }
            body.frame().await.map(Result::ok)
        };
        let frame = tokio::select! {
            biased;
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return None,
            frame = next => frame,
        };
        let Some(frame) = frame else {
            return stream.send_data(Bytes::new(), true).ok();
        };
        let data = match frame?.into_data() {
            Ok(data) => data,
            Err(other) => return stream.send_trailers(other.into_trailers().ok()?).ok(),
        };
        // The next frame is asked for only when the client has room, so a slow one holds little.
        stream.reserve_capacity(data.len().min(1));
        while !data.is_empty() && stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
        }
        sent = sent.saturating_add(data.len());
        let has_ended = body.is_end_stream();
        stream.send_data(data, has_ended).ok()?;
        if has_ended {
            return Some(());
        }
    }
}
