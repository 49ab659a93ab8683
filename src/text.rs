//! Cutting text, and telling from a name that its value is a credential.

const SECRET_NAMES: [&str; 4] = ["code", "pass", "pwd", "sig"];
const SECRET_ENDINGS: [&str; 6] = ["auth", "authorization", "bearer", "cookie", "jwt", "key"];
const SECRET_PARTS: [&str; 7] = [
    "credential",
    "passphrase",
    "passw",
    "secret",
    "session",
    "signature",
    "token",
];

pub(crate) fn names_a_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAMES.contains(&&*name)
        || SECRET_ENDINGS.iter().any(|ending| name.ends_with(ending))
        || SECRET_PARTS.iter().any(|part| name.contains(part))
}

/// The whole characters in the first `max_bytes`.
pub(crate) fn start_of(text: &str, max_bytes: usize) -> &str {
    let mut ends = (0..=max_bytes.min(text.len())).rev();
    ends.find_map(|end| text.get(..end)).unwrap_or_default()
}

/// The whole characters in the last `max_bytes`.
pub(crate) fn end_of(text: &str, max_bytes: usize) -> &str {
    let mut starts = text.len().saturating_sub(max_bytes)..text.len();
    starts
        .find_map(|start| text.get(start..))
        .unwrap_or_default()
}
