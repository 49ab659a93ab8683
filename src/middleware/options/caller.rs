//! Who has sent a request and what it does, as an operator may see it.

use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use serde_json::{Map, Value};

use crate::request::RequestHead;

/// Until a request has had a caller, none is looked for.
static ARE_KNOWN: AtomicBool = AtomicBool::new(false);

/// The admin layer puts one in a request's extensions, for the limits further in.
#[derive(Debug)]
pub(crate) struct Caller {
    pub address: Option<IpAddr>,
    /// The method and the path, with no secret.
    pub request: String,
    sent: Option<ClientKey>,
    /// Set by a policy that has verified the request's token.
    claim: OnceLock<ClientKey>,
}

/// A client's key, with nothing that gives it away. `Debug` shows only its id.
#[derive(Clone, Default)]
pub(crate) struct ClientKey {
    /// The same in every process.
    pub id: u64,
    pub label: KeyLabel,
}

#[derive(Clone, Default)]
pub(crate) enum KeyLabel {
    #[default]
    None,
    /// The end of a long key. Only the admin API may show it.
    Hint([u8; 4]),
    User(Arc<str>),
    Claim(Arc<str>),
}

impl Caller {
    pub(crate) fn new(address: Option<IpAddr>, sent: Option<ClientKey>, request: String) -> Self {
        if !ARE_KNOWN.load(Relaxed) {
            ARE_KNOWN.store(true, Relaxed);
        }
        Self {
            address,
            request,
            sent,
            claim: OnceLock::new(),
        }
    }

    #[inline]
    pub(crate) fn of<'a>(head: &RequestHead<'a>) -> Option<&'a Arc<Self>> {
        ARE_KNOWN.load(Relaxed).then(|| head.extension())?
    }

    pub(crate) fn key(&self) -> Option<&ClientKey> {
        self.claim.get().or(self.sent.as_ref())
    }

    pub(crate) fn set_claim(&self, claim: ClientKey) {
        self.claim.get_or_init(|| claim);
    }
}

impl ClientKey {
    pub(crate) fn id_text(&self) -> String {
        format!("{:016x}", self.id)
    }

    /// A user's name, or a verified claim.
    pub(crate) fn name(&self) -> Option<&str> {
        match &self.label {
            KeyLabel::User(name) | KeyLabel::Claim(name) => Some(name),
            KeyLabel::None | KeyLabel::Hint(_) => None,
        }
    }

    pub(crate) fn json(&self, shows_hint: bool) -> Map<String, Value> {
        let label = match &self.label {
            KeyLabel::Hint(end) if shows_hint => {
                Some(("hint", String::from_utf8_lossy(end).into()))
            }
            KeyLabel::User(name) => Some(("user", name.to_string())),
            KeyLabel::Claim(name) => Some(("claim", name.to_string())),
            KeyLabel::None | KeyLabel::Hint(_) => None,
        };
        let fields = [("id", self.id_text())].into_iter().chain(label);
        fields
            .map(|(name, text)| (name.to_owned(), text.into()))
            .collect()
    }
}

impl PartialEq for ClientKey {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl fmt::Debug for ClientKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.id_text())
    }
}
