use std::sync::{Arc, PoisonError, RwLock};

use crate::key::ClientIp;
use crate::limits::address::check_address;
use crate::limits::check::Check;
use crate::middleware::decision::Decision;
use crate::middleware::handle::Handle;
use crate::middleware::limit::{Limit, Precedence};
use crate::middleware::options::Options;
use crate::request::{AddressList, AddressRules, RequestHead, Standing};

/// Keeps addresses out, with 403 `address_denied`, and marks others as exempt.
///
/// The exempt list wins over the deny list, which wins over the allow list. Exempt requests skip
/// the other limits of a [`Limits`](crate::Limits), and every tower-weir layer further in.
///
/// ```
/// use std::net::SocketAddr;
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::IpFilterLayer;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
/// let filter = IpFilterLayer::new()
///     .deny("198.51.100.0/24".parse()?)
///     .exempt("198.51.100.7".parse()?);
/// let app = Router::new().route("/", get(|| async { "hits" })).layer(filter);
///
/// for (peer, status) in [("198.51.100.1:80", 403), ("198.51.100.7:80", 200)] {
///     let request = Request::get("/").extension(peer.parse::<SocketAddr>()?).body(Body::empty())?;
///     assert_eq!(app.clone().oneshot(request).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct IpFilterLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    check: Check,
    client: ClientIp,
    rules: Arc<RwLock<AddressRules>>,
}

impl IpFilterLayer {
    /// A filter with no lists, which admits everyone.
    #[must_use]
    pub fn new() -> Self {
        let options = Options::new("addresses");
        Self(Arc::new(Config {
            check: Check::new(options.counters.clone()),
            options,
            client: ClientIp::new(),
            rules: Arc::default(),
        }))
    }

    /// Admits only these addresses. A request with no peer address is refused.
    #[must_use]
    pub fn allow(self, list: AddressList) -> Self {
        self.shared_state().change(|rules| rules.allow = Some(list));
        self
    }

    /// Refuses these addresses.
    #[must_use]
    pub fn deny(self, list: AddressList) -> Self {
        self.shared_state().change(|rules| rules.deny = list);
        self
    }

    /// These addresses are never limited, denied or blocked.
    #[must_use]
    pub fn exempt(self, list: AddressList) -> Self {
        self.shared_state().change(|rules| rules.exempt = list);
        self
    }

    /// Sets how the address is found, as behind proxies. Default: the socket's peer.
    #[must_use]
    pub fn client_ip(self, client: ClientIp) -> Self {
        self.with(|config| config.client = client)
    }
}

impl Default for IpFilterLayer {
    fn default() -> Self {
        Self::new()
    }
}

common_options!(IpFilterLayer, "addresses", B);

impl Handle<IpFilterLayer> {
    /// Replaces the allow list; `None` removes it.
    pub fn set_allow(&self, list: Option<AddressList>) {
        self.0.0.change(|rules| rules.allow = list);
    }

    /// Replaces the deny list.
    pub fn set_deny(&self, list: AddressList) {
        self.0.0.change(|rules| rules.deny = list);
    }

    /// Replaces the exempt list.
    pub fn set_exempt(&self, list: AddressList) {
        self.0.0.change(|rules| rules.exempt = list);
    }
}

impl Config {
    fn change(&self, change: impl FnOnce(&mut AddressRules)) {
        let rules = self.rules.write();
        change(&mut rules.unwrap_or_else(PoisonError::into_inner));
    }
}

impl Limit for IpFilterLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let config = &*self.0;
        let rules = config.rules.read().unwrap_or_else(PoisonError::into_inner);
        let standing = rules.standing(|| config.client.address(head));
        drop(rules);
        if standing == Standing::Exempt {
            decision.admission.is_exempt = true;
        } else if decision.screen(&config.options, head) {
            decision.count_in(&config.options.counters);
            decision.accept(check_address(&config.check, standing));
        }
    }

    fn precedence(&self) -> Precedence {
        Precedence::Addresses
    }
}
