//! Says why a call failed. A server's own words are left out, as they can echo a password.

use redis::{ErrorKind, RedisError, ServerErrorKind};

/// All that the scripts and the client must be able to run, as an ACL rule spells them.
const COMMANDS: [&str; 17] = [
    "eval",
    "evalsha",
    "time",
    "get",
    "set",
    "del",
    "select",
    "asking",
    "cluster",
    "cluster|slots",
    "role",
    "getrange",
    "pexpire",
    "pttl",
    "zadd",
    "zrange",
    "zremrangebyscore",
];

pub(super) fn describe(error: &RedisError) -> String {
    // The `redis` crate passes on what fails while it connects only as text.
    let text = error.to_string().to_lowercase();
    if let Some(command) = command_after("permissions to run the", &text) {
        let name = command.replace('|', " ").to_uppercase();
        return format!("the Redis user may not run {name}; give it the ACL rule +{command}");
    }
    if let Some(command) = command_after("unknown command", &text) {
        let name = command.to_uppercase();
        return format!("this server cannot run {name}; it must not be renamed or disabled");
    }
    if text.contains("refused to switch database") {
        return "SELECT failed; check the database number in the URL".to_owned();
    }
    if is_key_denied(error) {
        return KEY_DENIED.to_owned();
    }
    if text.contains("authentication") || matches!(error.code(), Some("WRONGPASS" | "NOAUTH")) {
        return "authentication failed; check the user and password in the URL, and with Sentinel `sentinel_user` and `sentinel_password`".to_owned();
    }
    if error.kind() == ErrorKind::MasterNameNotFoundBySentinel {
        return "no sentinel knows a working primary of this name".to_owned();
    }
    match error.code() {
        Some(code @ ("CROSSSLOT" | "MOVED")) => format!(
            "{code}: this server is a node of a cluster; set `cluster = true`, or in code use `RedisStore::cluster_builder`"
        ),
        Some(code) => code.to_owned(),
        None if error.is_io_error() => error.to_string(),
        None => error.category().to_owned(),
    }
}

pub(super) const KEY_DENIED: &str =
    "the Redis user may not read and write all keys under the prefix; give it ~PREFIX:*";

/// Whether the user lacks the right to a key, as opposed to a command.
pub(super) fn is_key_denied(error: &RedisError) -> bool {
    error.kind() == ErrorKind::Server(ServerErrorKind::NoPerm)
        && !error.to_string().contains("permissions to run")
}

/// Whether the user lacks any right.
pub(super) fn is_denied(error: &RedisError) -> bool {
    is_key_denied(error) || error.to_string().contains("permissions to run")
}

fn command_after(words: &str, text: &str) -> Option<&'static str> {
    let quoted = text.split_once(words)?.1.split(['\'', '`']).nth(1)?;
    COMMANDS.into_iter().find(|command| *command == quoted)
}
