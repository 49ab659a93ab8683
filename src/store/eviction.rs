//! Warns of a Redis that drops keys when it is full, since each is a key's use for a month.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::Value;
use tokio::time::{sleep, timeout};

use super::client::Client;

const LOOK: Duration = Duration::from_millis(250);
const REST: Duration = Duration::from_secs(5);

/// Asks only while calendar quotas are in use. A user with no right to `INFO` gets no warning.
pub(super) async fn watch(client: Arc<Client>) {
    let mut known = None;
    loop {
        sleep(LOOK).await;
        if !client.link.is_up() || !client.has_used_calendars.swap(false, Relaxed) {
            continue;
        }
        let Some(mut session) = client.link.session(client.timeout).await else {
            continue;
        };
        let info = redis::cmd("INFO").arg("memory").clone();
        if let Ok(Ok(reply)) = timeout(REST, session.connection.query(&info)).await {
            let found = evicting_policy(&reply);
            if let Some(policy) = found.as_ref().filter(|_| found != known) {
                tracing::warn!(
                    policy,
                    "Redis evicts keys when it is full, which resets calendar quotas and their usage: set `maxmemory-policy noeviction`"
                );
            }
            known = found;
        }
        sleep(REST).await;
    }
}

/// A cluster answers for each of its primaries.
fn evicting_policy(reply: &Value) -> Option<String> {
    if let Value::Map(nodes) = reply {
        return nodes.iter().find_map(|(_, info)| evicting_policy(info));
    }
    let info: String = redis::from_redis_value_ref(reply).ok()?;
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
    let policy = field("maxmemory_policy:")?;
    (field("maxmemory:")? != "0" && policy != "noeviction").then(|| policy.to_owned())
}
