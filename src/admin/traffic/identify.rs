//! Who sent a request, and what it does.

use std::net::IpAddr;
use std::sync::LazyLock;

use crate::RequestHead;
use crate::key::ClientIp;
use crate::middleware::options::{Callback, ClientKey};
use crate::policy::identity::KeyPlaces;
use crate::policy::{Action, ActivePolicy, PolicyHandle};

static PEER: LazyLock<ClientIp> = LazyLock::new(ClientIp::new);

/// What the user chose comes first, then the policy, then a guess.
#[derive(Clone, Default)]
pub(in crate::admin) struct Identify {
    pub policy: Option<PolicyHandle>,
    pub client: Option<ClientIp>,
    pub action: Option<Callback<Action>>,
}

pub(super) struct Identity {
    pub address: Option<IpAddr>,
    pub ipv6_prefix: u8,
    pub action: Action,
    pub key: Option<ClientKey>,
    /// The policy may yet find that the key is a token, and whose.
    pub may_have_claim: bool,
}

impl Identify {
    pub(super) fn request(&self, head: &RequestHead<'_>) -> Identity {
        let read = |active: Option<&ActivePolicy>| {
            let client = self.client.as_ref().or(active.map(|it| &it.client));
            let (client, policy) = (client.unwrap_or(&PEER), active.map(|it| &it.policy));
            Identity {
                key: active
                    .map_or(&KeyPlaces::default(), |it| &it.key_places)
                    .key(head),
                may_have_claim: active.is_some_and(ActivePolicy::verifies_tokens),
                address: client.address(head),
                ipv6_prefix: client.ipv6_prefix,
                action: match &self.action {
                    Some(action) => action.call(head),
                    None => policy
                        .and_then(|it| it.action(head.method(), head.path()))
                        .unwrap_or_else(|| guess_action(head)),
                },
            }
        };
        match &self.policy {
            Some(policy) => read(Some(&policy.active())),
            None => read(None),
        }
    }

    /// For an app with no policy.
    pub(super) fn address(&self, head: &RequestHead<'_>) -> Option<IpAddr> {
        self.client.as_ref().unwrap_or(&PEER).address(head)
    }
}

fn guess_action(head: &RequestHead<'_>) -> Action {
    let path = head.path().trim_end_matches('/');
    let is_search = |ending: &&str| {
        let start = path.len().saturating_sub(ending.len());
        path.as_bytes()[start..].eq_ignore_ascii_case(ending.as_bytes())
    };
    match head.method() {
        _ if ["search", "query"].iter().any(is_search) => Action::Search,
        "POST" | "PUT" | "PATCH" | "DELETE" => Action::Write,
        _ => Action::Other,
    }
}
