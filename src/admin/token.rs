//! The secret that guards the API.

use std::fmt;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use subtle::ConstantTimeEq;

/// Why a token cannot guard the API. It does not show the token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TokenError(&'static str);

pub(super) struct Token(String);

impl Token {
    pub(super) fn new(text: String) -> Result<Self, TokenError> {
        if text.trim().is_empty() {
            Err(TokenError("is empty"))
        } else if text.trim() != text {
            Err(TokenError("starts or ends with a space or a line end"))
        } else if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            Err(TokenError("has a character that is not printable ASCII"))
        } else {
            Ok(Self(text))
        }
    }

    /// The time that this takes can tell the token's length, and nothing of its content.
    pub(super) fn is_in(&self, headers: &HeaderMap) -> bool {
        let value = headers.get(AUTHORIZATION);
        let parts = value.and_then(|value| value.as_bytes().split_at_checked("bearer ".len()));
        parts.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"bearer ")
                && token.trim_ascii().ct_eq(self.0.as_bytes()).into()
        })
    }
}

impl fmt::Display for TokenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the admin token {}", self.0)
    }
}

impl std::error::Error for TokenError {}
