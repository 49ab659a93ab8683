//! One version of a policy, ready to decide.

use std::collections::HashMap;
use std::sync::Arc;

use super::backlog::PolicyBacklog;
use super::finder::Finder;
use super::follow::FollowLimits;
use super::jwt::Verifier;
use super::rule::Rule;
use super::strangers::Strangers;
use crate::key::ClientIp;
use crate::limits::check::Check;
use crate::limits::memory::MemoryLimit;
use crate::limits::store::SharedStore;
use crate::middleware::options::Counters;
use crate::policy::bans::BanIndex;
use crate::policy::follow::Following;
use crate::policy::identity::KeyPlaces;
use crate::policy::spec::{BacklogSettings, Counts, JwtSettings, KeyPart, Store};
use crate::policy::{Policy, PolicyError};
use crate::rejection::{Mapper, Responder};
use crate::request::AddressRules;
#[cfg(feature = "admin")]
use crate::{key::ApiKey, middleware::options::ClientKey};

pub(crate) struct ActivePolicy {
    pub policy: Arc<Policy>,
    /// Those with keys before totals, which is how they are asked, and then by name.
    pub rules: Vec<Rule>,
    /// For what no named limit decides: the address lists and the block.
    pub counters: Arc<Counters>,
    /// That of the address lists.
    pub check: Check,
    /// With no `[memory]` section it has the defaults, and guards only bodies that are counted.
    pub memory: Arc<MemoryLimit>,
    pub backlog: Arc<PolicyBacklog>,
    pub backlog_settings: Option<BacklogSettings>,
    pub following: Arc<Following>,
    pub(super) follow: Option<FollowLimits>,
    pub responder: Responder,
    /// With the secrets that the policy only names.
    pub store_settings: Option<Store>,
    pub store: Option<Arc<dyn SharedStore>>,
    pub(super) verifier: Option<Arc<Verifier>>,
    pub(super) finder: Finder,
    pub(super) readers: Finder,
    // What no limit needs is not worked out for each request.
    pub(super) has_criticality: bool,
    pub(super) has_head_conditions: bool,
    pub(super) reads_paths: bool,
    pub(super) reads_length: bool,
    pub(super) follows_aliases: bool,
    /// The most operations, and decoded bytes, that every limit allows in one request.
    pub(super) smallest_caps: (u64, u64),
    pub(super) strangers: Arc<Strangers>,
    /// The rules whose limiters have to be tuned.
    changed: Vec<usize>,
    pub client: ClientIp,
    pub key_places: KeyPlaces,
    /// The claim by which a client with a verified token is shown and banned.
    pub(super) naming_claim: String,
    pub(super) bans: BanIndex,
    pub(super) addresses: AddressRules,
}

impl ActivePolicy {
    pub(crate) fn empty() -> Self {
        let counters = Counters::new("clients");
        let [memory, backlog] = ["memory", "backlog"]
            .map(|name| Counters::sharing(name, counters.clock, counters.switch.clone()));
        let following = Following::new(&counters);
        Self {
            policy: Arc::default(),
            rules: Vec::new(),
            check: Check::new(counters.clone()),
            counters,
            memory: MemoryLimit::new(memory),
            backlog: PolicyBacklog::new(backlog, following.signals().collect()),
            backlog_settings: None,
            following,
            follow: None,
            responder: Responder::default(),
            store_settings: None,
            store: None,
            verifier: None,
            finder: Finder::default(),
            readers: Finder::default(),
            has_criticality: false,
            has_head_conditions: false,
            reads_paths: false,
            reads_length: false,
            follows_aliases: false,
            smallest_caps: (u64::MAX, u64::MAX),
            strangers: Arc::default(),
            changed: Vec::new(),
            client: ClientIp::new(),
            key_places: KeyPlaces::default(),
            naming_claim: String::new(),
            bans: BanIndex::default(),
            addresses: AddressRules::default(),
        }
    }

    /// The next version. It shares this one's limiters and changes nothing in them yet.
    ///
    /// A limit that this one has lost, or lost a measure of, comes back from the `earlier` one.
    pub(crate) fn successor(
        &self,
        policy: Policy,
        earlier: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        policy.refuse_masks()?;
        let store_settings = match &policy.store {
            named if *named == self.policy.store => self.store_settings.clone(),
            named => named.as_ref().map(Store::with_secrets_read).transpose()?,
        };
        let jwt_settings = match &policy.clients.jwt {
            named if *named == self.policy.clients.jwt => self.jwt_settings().cloned(),
            named => named
                .as_ref()
                .map(JwtSettings::with_secrets_read)
                .transpose()?,
        };
        self.successor_on(policy, (store_settings, jwt_settings), earlier)
    }

    /// `None` if the secrets that the policy names are the same as before.
    pub(crate) fn with_secrets_read_again(&self) -> Result<Option<Self>, PolicyError> {
        let settings = self.policy.read_secrets()?;
        let is_new =
            settings.0 != self.store_settings || settings.1.as_ref() != self.jwt_settings();
        is_new
            .then(|| self.successor_on(Policy::clone(&self.policy), settings, None))
            .transpose()
    }

    pub(crate) fn rule(&self, name: &str) -> Option<&Rule> {
        let find = |is_total| self.rules.binary_search_by_key(&(is_total, name), order);
        find(false)
            .or_else(|_| find(true))
            .ok()
            .map(|at| &self.rules[at])
    }

    pub(crate) fn keeps_all_of(&self, earlier: &Self) -> bool {
        earlier.rules.iter().all(|rule| self.keeps(rule))
    }

    fn jwt_settings(&self) -> Option<&JwtSettings> {
        self.verifier.as_ref().map(|verifier| &verifier.settings)
    }

    fn keeps(&self, earlier: &Rule) -> bool {
        let own = self.rule(&earlier.name);
        own.is_some_and(|own| own.limiters.len() >= earlier.limiters.len())
    }

    fn successor_on(
        &self,
        policy: Policy,
        (store_settings, jwt_settings): (Option<Store>, Option<JwtSettings>),
        earlier: Option<&Self>,
    ) -> Result<Self, PolicyError> {
        let verifier = match jwt_settings {
            settings if settings.as_ref() == self.jwt_settings() => self.verifier.clone(),
            settings => settings.map(Verifier::new).transpose()?.map(Arc::new),
        };
        let store = match &store_settings {
            settings if *settings == self.store_settings => self.store.clone(),
            settings => settings.as_ref().map(Store::open).transpose()?,
        };
        let rule = |(name, limit): (&str, &_)| {
            let lost = earlier
                .and_then(|it| it.rule(name))
                .filter(|it| !self.keeps(it));
            let mut rule = Rule::new(
                name,
                limit,
                lost.or(self.rule(name)),
                &self.counters,
                store.as_ref(),
            );
            rule.needs_tuning |= lost.is_some();
            rule
        };
        let mut rules: Vec<Rule> = policy.limits().map(rule).collect();
        rules.sort_by(|a, b| order(a).cmp(&order(b)));
        rank(&mut rules);
        let any = |test: fn(&Rule) -> bool| rules.iter().any(test);
        let has_routes = policy.engine.is_some();
        let routes = |policy: &Policy| (policy.engine, policy.path_prefix.clone());
        let smallest_cap = |counts| {
            rules
                .iter()
                .map(|rule| rule.cap(counts))
                .min()
                .unwrap_or(u64::MAX)
        };
        Ok(Self {
            finder: Finder::new(&rules),
            readers: Finder::of_readers(&rules),
            has_criticality: any(|rule| rule.limit.criticality.is_some()),
            has_head_conditions: any(|rule| rule.has_head_conditions),
            reads_paths: has_routes
                || !policy.clients.exempt_paths.is_empty()
                || any(Rule::matches_paths),
            reads_length: has_routes || policy.memory.is_some() || any(Rule::counts_bytes),
            follows_aliases: policy.follow.as_ref().is_some_and(|it| it.aliases)
                && any(Rule::minds_index),
            smallest_caps: (
                smallest_cap(Counts::Operations),
                smallest_cap(Counts::Bytes),
            ),
            strangers: match routes(&policy) == routes(&self.policy) {
                true => self.strangers.clone(),
                false => Arc::default(),
            },
            changed: (0..rules.len())
                .filter(|at| rules[*at].needs_tuning)
                .collect(),
            rules,
            counters: self.counters.clone(),
            check: self.check.clone(),
            memory: self.memory.clone(),
            backlog: self.backlog.clone(),
            backlog_settings: policy.backlog_in_force(),
            following: self.following.clone(),
            follow: policy
                .followed()
                .map(|(settings, engine)| FollowLimits::new(settings, engine, &self.following)),
            store_settings,
            responder: Responder {
                mapper: Mapper::some(policy.format()),
                headers: policy.response.headers,
            },
            store,
            verifier,
            client: policy.clients.client_ip(),
            key_places: KeyPlaces::of(&policy),
            naming_claim: naming_claim(&policy).to_owned(),
            bans: BanIndex::new(&policy.bans),
            addresses: policy.clients.address_rules(),
            policy: Arc::new(policy),
        })
    }

    /// Gives the shared limiters this version's numbers. No request may be deciding.
    pub(crate) fn tune_limiters(&self) {
        self.changed.iter().for_each(|at| self.rules[*at].tune());
        let settings = self.policy.memory.unwrap_or_default();
        self.memory.change(|setup| setup.settings = settings);
        self.backlog.tune(self.backlog_settings.as_ref());
        self.following.tune(self.policy.followed());
    }

    /// Whether a request's key may turn out to be a token, with a claim to go by.
    #[cfg(feature = "admin")]
    pub(crate) fn verifies_tokens(&self) -> bool {
        self.verifier.is_some()
    }

    /// The client of a token that an operator has pasted, if that verifies.
    #[cfg(feature = "admin")]
    pub(crate) fn client_of_token(&self, pasted: &str) -> Option<ClientKey> {
        let token = self
            .verifier
            .as_ref()?
            .verify(ApiKey::from_pasted(pasted.as_bytes()).0)?;
        Some(ClientKey::of_claim(&token.claim(&self.naming_claim)?))
    }

    pub(crate) fn has_slots(&self) -> bool {
        self.follow.is_some() || self.rules.iter().any(Rule::has_slots)
    }

    /// What is left of a change once requests run on this version.
    pub(crate) fn catch_up(&self) {
        self.changed
            .iter()
            .for_each(|at| self.rules[*at].catch_up());
    }
}

/// The first that a limit has as its key.
fn naming_claim(policy: &Policy) -> &str {
    let limits = policy.limits.values();
    let mut parts = limits.flat_map(|limit| limit.per.iter().chain(&limit.fair_by));
    let claim = parts.find_map(|part| match part {
        KeyPart::Jwt(claim) => Some(&**claim),
        _ => None,
    });
    claim.unwrap_or("sub")
}

fn order(rule: &Rule) -> (bool, &str) {
    (rule.limit.per.is_empty(), &rule.name)
}

/// Notes which limits have rivals, so that the others skip the work that `priority` takes.
fn rank(rules: &mut [Rule]) {
    let mut ranges = HashMap::new();
    for limit in rules.iter().map(|rule| &rule.limit) {
        let range = ranges
            .entry(limit.per.clone())
            .or_insert((i64::MAX, i64::MIN));
        *range = (range.0.min(limit.priority), range.1.max(limit.priority));
    }
    for rule in rules {
        let (lowest, highest) = ranges[&rule.limit.per];
        rule.outranked = rule.limit.priority < highest;
        // Trying a limit out must not switch off the one that is enforced.
        rule.outranks = rule.limit.priority > lowest && !rule.limit.watch;
    }
}

#[cfg(not(feature = "redis"))]
impl Store {
    fn open(&self) -> Result<Arc<dyn SharedStore>, PolicyError> {
        let message = "this build has no Redis support; enable the `redis` feature of tower-weir";
        Err(PolicyError::new("store", message))
    }
}
