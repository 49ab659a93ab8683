//! The gateway's own requests to an upstream, for signals and for `[follow]`.

use std::path::PathBuf;

use bytes::Bytes;
use http::header::{ACCEPT, CONNECTION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use tower::BoxError;

use super::Body;
use super::unwanted::Upload;
use super::upstream::{HangUp, Upstream};

const HEADER_VARIABLE: &str = "WEIR_SIGNAL_HEADER";

/// On a connection of its own, so that no limit and no client's request is in its way.
pub async fn get(
    upstream: &Upstream,
    target: Uri,
    header_file: Option<PathBuf>,
    max_mebibytes: usize,
) -> Result<Response<Bytes>, BoxError> {
    let mut request = Request::new(Upload::new(Body::default()));
    let whole = upstream
        .target(&target)
        .map_err(|_| "the path has a .. segment")?;
    *request.uri_mut() = whole.unwrap_or(target);
    let credentials =
        tokio::task::spawn_blocking(move || credentials(header_file.as_ref())).await??;
    let headers = request.headers_mut();
    headers.insert(HOST, upstream.host_header());
    headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
    headers.insert(CONNECTION, HeaderValue::from_static("close"));
    headers.extend(credentials);

    let (mut sender, task) = upstream.connect().await?;
    let _hang_up = HangUp(task);
    let (head, body) = sender.send_request(request).await?.into_parts();
    if !head.status.is_success() {
        return Ok(Response::from_parts(head, Bytes::new()));
    }
    match Limited::new(body, max_mebibytes << 20).collect().await {
        Err(error) if error.is::<LengthLimitError>() => {
            Err(format!("the answer is over {max_mebibytes} MiB").into())
        }
        body => Ok(Response::from_parts(head, body?.to_bytes())),
    }
}

/// The file is read each time, so a credential can be replaced. No error quotes it.
pub fn credentials(file: Option<&PathBuf>) -> Result<HeaderMap, String> {
    let (origin, text) = match file {
        Some(path) => {
            let origin = format!("--signal-header-file {}", path.display());
            let text =
                std::fs::read_to_string(path).map_err(|error| format!("{origin}: {error}"))?;
            (origin, text)
        }
        None => (
            HEADER_VARIABLE.into(),
            std::env::var(HEADER_VARIABLE).unwrap_or_default(),
        ),
    };
    let header = |line: &str| -> Option<(HeaderName, HeaderValue)> {
        let (name, value) = line.split_once(':')?;
        Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
    };
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    let headers: Option<HeaderMap> = lines.map(header).collect();
    headers.ok_or_else(|| format!("{origin}: expected lines such as `Authorization: Bearer KEY`"))
}
