//! One version of a policy, ready to decide.

use std::collections::HashMap;
use std::sync::Arc;

use super::finder::Finder;
use super::rule::Rule;
use crate::gate::limit::Ledger;
use crate::key::ClientIp;
use crate::limits::memory::MemoryLimit;
use crate::limits::rate::SharedStore;
use crate::policy::spec::Store;
use crate::policy::{Policy, PolicyError};
use crate::rejection::Responder;
use crate::request::AddressRules;

pub(crate) struct ActivePolicy {
    pub policy: Arc<Policy>,
    /// Oldest first. All requests take slots in this order, under every version of the policy, so
    /// two that each need two limits cannot wait for each other.
    pub rules: Vec<Rule>,
    /// For what no named limit decides: the address lists and the block.
    pub ledger: Arc<Ledger>,
    /// With no `[memory]` section it has the defaults, and guards only bodies that are counted.
    pub memory: Arc<MemoryLimit>,
    pub responder: Responder,
    pub store: Option<Arc<dyn SharedStore>>,
    pub(super) finder: Finder,
    pub client: ClientIp,
    pub(super) addresses: AddressRules,
}

impl ActivePolicy {
    pub(crate) fn empty() -> Self {
        let ledger = Ledger::new("clients");
        let memory = Ledger::sharing("memory", ledger.clock, ledger.switch.clone());
        Self {
            policy: Arc::default(),
            rules: Vec::new(),
            ledger,
            memory: MemoryLimit::new(memory),
            responder: Responder::default(),
            store: None,
            finder: Finder::default(),
            client: ClientIp::new(),
            addresses: AddressRules::default(),
        }
    }

    /// The next version. It shares this one's limiters and changes nothing in them yet.
    pub(crate) fn successor(&self, policy: Policy) -> Result<Self, PolicyError> {
        policy.refuse_masks()?;
        let store = match &policy.store {
            settings if *settings == self.policy.store => self.store.clone(),
            settings => settings.as_ref().map(Store::open).transpose()?,
        };
        let kept = self
            .rules
            .iter()
            .map(|rule| (rule.name.as_str(), Some(rule)));
        let names = policy.limits().map(|(name, _)| (name, None));
        let added = names.filter(|(name, _)| self.policy.limit(name).is_none());
        let rule = |(name, old)| {
            let limit = policy.limit(name)?;
            Some(Rule::new(name, limit, old, &self.ledger, store.as_ref()))
        };
        let mut rules: Vec<Rule> = kept.chain(added).filter_map(rule).collect();
        rank(&mut rules);
        Ok(Self {
            finder: Finder::new(&rules),
            rules,
            ledger: self.ledger.clone(),
            memory: self.memory.clone(),
            responder: Responder {
                mapper: Some(Arc::new(policy.format())),
                headers: policy.response.headers,
            },
            store,
            client: policy.clients.client_ip(),
            addresses: policy.clients.address_rules(),
            policy: Arc::new(policy),
        })
    }

    /// Gives the shared limiters this version's numbers. No request may be deciding.
    pub(crate) fn tune_limiters(&self) {
        self.rules.iter().for_each(Rule::tune);
        let settings = self.policy.memory.unwrap_or_default();
        self.memory.change(|setup| setup.settings = settings);
    }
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
