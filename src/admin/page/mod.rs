//! The status page: one document, with nothing to build and nothing to fetch.

use std::hash::{BuildHasher, RandomState};

use axum::response::IntoResponse;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

const MARKUP: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = concat!(
    include_str!("text.js"),
    include_str!("api.js"),
    include_str!("plot.js"),
    include_str!("status.js"),
    include_str!("clients.js"),
    include_str!("bans.js"),
    include_str!("advice.js"),
    include_str!("editor.js"),
    include_str!("limits.js"),
    include_str!("panels.js"),
    include_str!("fleet.js"),
    include_str!("key.js"),
    include_str!("main.js"),
);

pub(super) async fn serve() -> impl IntoResponse {
    // std seeds this from the operating system.
    let random = RandomState::new();
    let nonce = format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1));
    let style = format!(r#"<style nonce="{nonce}">{STYLE}</style>"#);
    let script = format!(r#"<script type="module" nonce="{nonce}">{SCRIPT}</script>"#);
    let page = MARKUP
        .replacen("<!-- style -->", &style, 1)
        .replacen("<!-- script -->", &script, 1);
    // With trusted types required and none allowed, the browser refuses to turn text into markup.
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, [(CONTENT_SECURITY_POLICY, policy)], page)
}
