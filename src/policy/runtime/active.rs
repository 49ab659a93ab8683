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
    /// In the order of their names.
    pub rules: Vec<Rule>,
    /// For what no named limit decides: the address lists and the block.
    pub ledger: Arc<Ledger>,
    /// With no `[memory]` section it has the defaults, and guards only bodies that are counted.
    pub memory: Arc<MemoryLimit>,
    pub responder: Responder,
    pub store: Option<Arc<dyn SharedStore>>,
    pub(super) finder: Finder,
    pub(super) readers: Finder,
    pub(super) has_criticality: bool,
    /// The rules whose limiters have to be tuned.
    changed: Vec<usize>,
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
            readers: Finder::default(),
            has_criticality: false,
            changed: Vec::new(),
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
        let rule = |(name, limit): (&str, &_)| {
            let old = self.rules.binary_search_by_key(&name, |rule| &rule.name);
            let old = old.ok().map(|at| &self.rules[at]);
            Rule::new(name, limit, old, &self.ledger, store.as_ref())
        };
        let mut rules: Vec<Rule> = policy.limits().map(rule).collect();
        rank(&mut rules);
        Ok(Self {
            finder: Finder::new(&rules),
            readers: Finder::of_readers(&rules),
            has_criticality: rules.iter().any(|rule| rule.limit.criticality.is_some()),
            changed: (0..rules.len())
                .filter(|at| rules[*at].needs_tuning)
                .collect(),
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
        self.changed.iter().for_each(|at| self.rules[*at].tune());
        let settings = self.policy.memory.unwrap_or_default();
        self.memory.change(|setup| setup.settings = settings);
    }

    pub(crate) fn has_slots(&self) -> bool {
        self.rules.iter().any(Rule::has_slots)
    }

    /// What is left of a change once requests run on this version.
    pub(crate) fn catch_up(&self) {
        self.changed
            .iter()
            .for_each(|at| self.rules[*at].catch_up());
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
