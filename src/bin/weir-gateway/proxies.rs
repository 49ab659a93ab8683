//! The policy's `clients.trusted_proxies`, as it changes.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use serde_json::Value;
use tower_weir::AddressList;
use tower_weir::policy::{Policy, PolicyHandle};

pub struct TrustedProxies {
    handle: PolicyHandle,
    /// With the version of the policy that they come from.
    known: Mutex<(Arc<Policy>, AddressList)>,
}

impl TrustedProxies {
    pub fn new(handle: PolicyHandle) -> Self {
        let known = Mutex::new(with_proxies(handle.policy()));
        Self { handle, known }
    }

    pub fn contains(&self, peer: IpAddr) -> bool {
        let policy = self.handle.policy();
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if !Arc::ptr_eq(&known.0, &policy) {
            *known = with_proxies(policy);
        }
        known.1.contains(peer)
    }
}

fn with_proxies(policy: Arc<Policy>) -> (Arc<Policy>, AddressList) {
    let document = serde_json::to_value(&*policy).unwrap_or_default();
    let entries = match &document["clients"]["trusted_proxies"] {
        Value::Array(entries) => entries,
        entry => std::slice::from_ref(entry),
    };
    let list = AddressList::parse(entries.iter().filter_map(Value::as_str));
    (policy, list.unwrap_or_default())
}
