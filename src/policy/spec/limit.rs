use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use http::{HeaderName, Method, StatusCode};

use super::{LimitBuilder, Measure, PolicyError, read, syntax};
use crate::algorithm::{Criticality, Queue};
use crate::limits::store::OnFailure;
use crate::policy::pattern::{Glob, PathPattern};
use crate::search::Action;

pub(super) use crate::algorithm::DEFAULT_MAX_KEYS;

/// One valid limit of a [`Policy`](super::Policy): which requests it counts, and what it allows.
///
/// `Debug` and `Serialize` mask secrets.
///
/// ```
/// use tower_weir::policy::Limit;
///
/// let built = Limit::builder().per("api_key").concurrency(4).build()?;
/// assert_eq!(built, Limit::from_json(r#"{"per": "api_key", "concurrency": 4}"#)?);
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone, PartialEq)]
pub struct Limit {
    pub(crate) enabled: bool,
    pub(crate) matching: Match,
    /// Sorted, so that the same parts compare equal. Empty: one allowance for all.
    pub(crate) per: Vec<KeyPart>,
    /// At most one of each kind, in the order of their declaration.
    pub(crate) measures: Vec<Measure>,
    /// By name. The first that matches a request replaces the measures that it has.
    pub(crate) plans: Vec<Plan>,
    pub(crate) ban_for: Option<Duration>,
    pub(crate) ban_max: Option<Duration>,
    /// The effective length. Nothing waits without `max_wait`, whatever this says.
    pub(crate) queue: usize,
    pub(crate) max_wait: Option<Duration>,
    /// In the order written.
    pub(crate) fair_by: Vec<KeyPart>,
    /// Most specific first, so the first match wins. Can hold API keys.
    pub(crate) weights: Vec<(Glob, u32)>,
    /// `None` follows `fair_by`.
    pub(crate) newest_first: Option<bool>,
    pub(crate) release_at_head: bool,
    /// Of the requests that it matches, in every limit's line.
    pub(crate) criticality: Option<Criticality>,
    pub(crate) priority: i64,
    pub(crate) watch: bool,
    pub(crate) shared: bool,
    pub(crate) shared_concurrency: bool,
    /// `None` is that of the store.
    pub(crate) on_failure: Option<OnFailure>,
    pub(crate) cost_header: Option<HeaderName>,
    pub(crate) status: Option<StatusCode>,
    pub(crate) message: Option<String>,
    pub(crate) max_keys: usize,
}

/// Other numbers for some of a limit's keys, which keep what they have used when they change plans.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plan {
    pub(crate) name: String,
    /// It says who the client is, and nothing of what the request does.
    pub(crate) matching: Match,
    pub(crate) measures: Vec<Measure>,
}

/// Every field that is not empty must match, by any one of its values.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Match {
    pub(crate) method: Vec<Method>,
    pub(crate) path: Vec<PathPattern>,
    pub(crate) path_regex: Vec<PathPattern>,
    pub(crate) action: Vec<Action>,
    pub(crate) index: Vec<Glob>,
    /// In lower case.
    pub(crate) host: Vec<Glob>,
    pub(crate) tags: BTreeMap<String, Vec<Glob>>,
    /// By name, in lower case. Can hold API keys.
    pub(crate) headers: BTreeMap<String, Vec<Glob>>,
    /// By claim.
    pub(crate) jwt: BTreeMap<String, Vec<Glob>>,
    pub(crate) ip: crate::AddressList,
}

/// One part of the key in `per` or `fair_by`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum KeyPart {
    Ip,
    ApiKey,
    Index,
    Host,
    Header(HeaderName),
    Query(String),
    /// Captured by every pattern in `path`, or by every one in `path_regex`.
    Path(String),
    Tag(String),
    /// A claim of a verified token.
    Jwt(String),
    /// In `fair_by`, it stands between the parts of the first level and those of the second.
    Then,
}

impl Limit {
    /// Starts a limit that matches every request. It needs at least one measure, or a criticality.
    pub fn builder() -> LimitBuilder {
        LimitBuilder::new()
    }

    /// Reads one limit from a JSON object with the keys of a `[limits.NAME]` table.
    pub fn from_json(text: &str) -> Result<Self, PolicyError> {
        read::lone_limit(&syntax::Syntax::Json.parse(text)?)
    }

    /// On what terms requests wait.
    pub(crate) fn waiting(&self) -> Queue {
        let mut queue = Queue::default();
        queue.set(self.queue, self.max_wait.unwrap_or_default());
        queue.newest_first = self.newest_first;
        queue
    }

    /// Its own `match`, and those of its plans.
    pub(super) fn matchings(&self) -> impl Iterator<Item = &Match> {
        let of_plans = self.plans.iter().map(|plan| &plan.matching);
        [&self.matching].into_iter().chain(of_plans)
    }

    pub(super) fn matchings_mut(&mut self) -> impl Iterator<Item = &mut Match> {
        let of_plans = self.plans.iter_mut().map(|plan| &mut plan.matching);
        [&mut self.matching].into_iter().chain(of_plans)
    }

    pub(crate) fn reads_claims(&self) -> bool {
        let mut parts = self.per.iter().chain(&self.fair_by);
        parts.any(|part| matches!(part, KeyPart::Jwt(_)))
            || self.matchings().any(|matching| !matching.jwt.is_empty())
    }

    /// What the limit does, with nothing of what it is called or how it answers.
    pub(crate) fn nature(&self) -> String {
        let keys = (&self.per, &self.fair_by, &self.weights, self.max_keys);
        let rank = (self.priority, self.queue);
        format!("{:?}", (&self.matching, keys, &self.measures, rank))
    }

    /// The share of the fair queue that `key` gets.
    pub(crate) fn weight_of(&self, key: &str) -> u32 {
        self.weights
            .iter()
            .find(|(pattern, _)| pattern.matches(key))
            .map_or(1, |(_, weight)| *weight)
    }
}

pub(super) fn default_queue(max_wait: Option<Duration>) -> usize {
    if max_wait.is_some() { 1_000 } else { 0 }
}

/// Exact names first, then the patterns with the most literal text.
pub(super) fn sort_weights(weights: &mut [(Glob, u32)]) {
    weights.sort_by_cached_key(|(pattern, _)| {
        let literal_bytes = pattern
            .as_str()
            .bytes()
            .filter(|byte| *byte != b'*')
            .count();
        (
            !pattern.is_literal(),
            std::cmp::Reverse(literal_bytes),
            pattern.as_str().to_owned(),
        )
    });
}

impl Plan {
    /// What it has in place of this measure of its limit.
    pub(crate) fn replacing(&self, measure: Measure) -> Option<Measure> {
        let mut measures = self.measures.iter().copied();
        measures.find(|own| own.key() == measure.key())
    }
}

impl KeyPart {
    /// The parts of the key that shares first, if there are two levels, and those of the key itself.
    #[inline]
    pub(crate) fn levels(fair_by: &[Self]) -> (&[Self], &[Self]) {
        match fair_by.iter().position(|part| matches!(part, Self::Then)) {
            Some(at) => (&fair_by[..at], &fair_by[at + 1..]),
            None => (&[], fair_by),
        }
    }

    /// As it is written: a word for each part, or one text for two levels.
    pub(super) fn words(fair_by: &[Self]) -> impl Iterator<Item = String> {
        let words: Vec<_> = fair_by.iter().map(Self::to_string).collect();
        match fair_by.contains(&Self::Then) {
            true => vec![words.join(", ").replace(", then, ", " then ")].into_iter(),
            false => words.into_iter(),
        }
    }

    /// Whether a client may leave it out, and it may be a credential.
    pub(crate) fn is_sent_by_client(&self) -> bool {
        matches!(self, Self::ApiKey | Self::Header(_) | Self::Query(_))
    }
}

impl fmt::Display for KeyPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip => f.write_str("ip"),
            Self::ApiKey => f.write_str("api_key"),
            Self::Index => f.write_str("index"),
            Self::Host => f.write_str("host"),
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Query(name) => write!(f, "query:{name}"),
            Self::Path(name) => write!(f, "path:{name}"),
            Self::Tag(name) => write!(f, "tag:{name}"),
            Self::Jwt(claim) => write!(f, "jwt:{claim}"),
            Self::Then => f.write_str("then"),
        }
    }
}
