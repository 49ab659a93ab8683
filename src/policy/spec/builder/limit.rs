use std::fmt;
use std::time::Duration;

use http::{Method, StatusCode};

use crate::policy::spec::node::Node;
use crate::policy::spec::quantity::duration_text;
use crate::policy::spec::write::{self, Secrets};
use crate::policy::spec::{Limit, PolicyError, read};
use crate::search::Action;
use crate::settings::Named;
use crate::{Criticality, OnFailure};

/// Builds a [`Limit`]. Each method sets the key of its name in a policy file.
///
/// Calling a `match` method again adds an alternative, as a list does in a file.
#[derive(Clone)]
#[must_use]
pub struct LimitBuilder {
    pub(in crate::policy::spec) tree: Node,
}

impl LimitBuilder {
    pub(in crate::policy::spec) fn new() -> Self {
        Self {
            tree: Node::table(),
        }
    }

    /// Checks the limit. [`PolicyBuilder::limit`](super::PolicyBuilder::limit) needs no call to this.
    pub fn build(self) -> Result<Limit, PolicyError> {
        read::lone_limit(&self.tree)
    }

    setters! {
        /// Matches requests with this method.
        method(method: Method) ["match", "method"] += method.as_str();
        /// Matches this path, in which `{name}` captures a segment and `*` is any text.
        path(pattern: &str) ["match", "path"] += pattern;
        /// Matches paths that this regular expression matches whole. Named groups capture.
        path_regex(regex: &str) ["match", "path_regex"] += regex;
        /// Matches requests with this action.
        action(action: Action) ["match", "action"] += action.spelling();
        /// Matches requests that can reach an index with this name or `*` pattern.
        index(pattern: &str) ["match", "index"] += pattern;
        /// Matches requests to a host with this name or `*` pattern.
        host(pattern: &str) ["match", "host"] += pattern;
        /// Matches clients with these comma-separated addresses or ranges.
        ip(addresses: &str) ["match", "ip"] += addresses;
        /// Keeps an allowance for each `ip`, `api_key`, `index`, `host`, `header:NAME`,
        /// `query:NAME`, `path:CAPTURE`, `tag:NAME` or `jwt:CLAIM`. Calling it again combines them.
        per(key: &str) ["per"] += key;
        /// Keeps refusing a key that has gone over for this long.
        ban_for(time: Duration) ["ban_for"] = duration_text(time);
        /// Makes each further ban of a key twice as long, up to this.
        ban_max(longest: Duration) ["ban_max"] = duration_text(longest);
        /// Caps the requests that wait. Default: 1,000 with `max_wait`.
        queue(length: usize) ["queue"] = length;
        /// Lets a request wait this long instead of being refused.
        max_wait(wait: Duration) ["max_wait"] = duration_text(wait);
        /// Shares the queue between keys, named as in [`per`](Self::per), or on two levels as in
        /// `"ip then api_key"`.
        fair_by(key: &str) ["fair_by"] += key;
        /// Serves the newest waiters for slots first once the queue stays full.
        /// Default: with `fair_by`.
        newest_first(newest_first: bool) ["newest_first"] = newest_first;
        /// Frees slots at the head of the response. Default: false.
        release_at_head(at_head: bool) ["release_at_head"] = at_head;
        /// Gives the requests that match this criticality, wherever they wait.
        criticality(criticality: Criticality) ["criticality"] = criticality.spelling();
        /// Overrides lower priorities with the same `per` and measure. Default: 0.
        priority(priority: i64) ["priority"] = priority;
        /// Counts what would be refused, and refuses nothing. Default: false.
        watch(watch: bool) ["watch"] = watch;
        /// Keeps the buckets in the policy's store, for all instances. Default: false.
        shared(shared: bool) ["shared"] = shared;
        /// Makes the slots those of all instances together, through the store. Default: false.
        shared_concurrency(shared: bool) ["shared_concurrency"] = shared;
        /// Chooses what this limit does while Redis is away. Default: as `[store]` says.
        on_failure(choice: OnFailure) ["on_failure"] = choice.spelling();
        /// Also charges what responses report in this header, to `operations` or else to `rate`.
        cost_header(name: &str) ["cost_header"] = name;
        /// Turns the limit on or off. Default: on.
        enabled(enabled: bool) ["enabled"] = enabled;
        /// Sets the status of refusals, from 400 to 599.
        status(status: StatusCode) ["status"] = status.as_u16();
        /// Sets the message of refusals.
        message(message: &str) ["message"] = message;
        /// Caps the keys that are tracked. Default: 1,000,000.
        max_keys(keys: usize) ["max_keys"] = keys;
    }

    /// Matches requests whose tag `name` has this value or `*` pattern.
    pub fn tag(mut self, name: &str, pattern: &str) -> Self {
        self.tree.slot(&["match", "tags", name]).push(pattern);
        self
    }

    /// Matches requests whose header `name` has this value or `*` pattern.
    pub fn header(mut self, name: &str, pattern: &str) -> Self {
        self.tree
            .slot(&["match", "headers", &name.to_ascii_lowercase()])
            .push(pattern);
        self
    }

    /// Matches requests whose verified token has this value or `*` pattern in `claim`.
    pub fn jwt(mut self, claim: &str, pattern: &str) -> Self {
        self.tree.slot(&["match", "jwt", claim]).push(pattern);
        self
    }

    /// Adds a plan: other measures for the requests that `plan` matches, by their host, tags,
    /// headers, claims or address. A key keeps what it has used when its plan changes.
    pub fn plan(mut self, name: &str, plan: LimitBuilder) -> Self {
        *self.tree.slot(&["plans", name]) = plan.tree;
        self
    }

    /// Gives the keys that match `pattern` this share of the fair queue. Others have 1.
    pub fn weight(mut self, pattern: &str, weight: u32) -> Self {
        *self.tree.slot(&["weights", pattern]) = weight.into();
        self
    }
}

impl From<Limit> for LimitBuilder {
    fn from(limit: Limit) -> Self {
        Self {
            tree: write::limit(&limit, Secrets::Shown).without_defaults(),
        }
    }
}

impl fmt::Debug for LimitBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitBuilder").finish_non_exhaustive()
    }
}
