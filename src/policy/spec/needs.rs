//! Settings that need something which is absent: from the policy, or from the application.

use super::{Counts, KeyPart, Limit, Policy};

/// What an application adds to a policy.
#[derive(Debug, Default)]
pub(crate) struct Provided {
    pub describes: bool,
    pub tags: Vec<String>,
    pub signals: Vec<String>,
    pub follows: bool,
    /// The limits that `on_usage` names.
    pub alerted: Vec<String>,
}

const NO_ROUTES: &str = "nothing says what requests do; set `engine`, or in code `describe`";

impl Policy {
    /// One sentence for each key of a limit that needs more than `provided`.
    pub(crate) fn unmet_needs(&self, provided: &Provided) -> Vec<String> {
        let mut warnings = Vec::new();
        let limits = self
            .limits()
            .filter(|(_, limit)| limit.enabled && !provided.describes);
        for (name, limit) in limits {
            if self.engine.is_none() {
                let keys = needing_routes(limit);
                warnings.extend(keys.map(|(key, effect)| {
                    format!("limits.{name}.{key}: {effect}, since {NO_ROUTES}")
                }));
            }
            let unset = needing_tags(limit).filter(|(.., tag)| !provided.tags.contains(tag));
            warnings.extend(unset.map(|(key, effect, tag)| {
                format!("limits.{name}.{key}: {effect}, since nothing sets the tag {tag:?}; use a header, or in code `tag` or `describe`")
            }));
        }
        let signals = self
            .backlog
            .iter()
            .flat_map(|backlog| backlog.signals.keys());
        let followed = self
            .followed()
            .map(|(it, engine)| it.signals(engine))
            .unwrap_or_default();
        let is_unmet =
            |name: &&String| !provided.signals.contains(name) && !followed.contains_key(*name);
        warnings.extend(signals.filter(is_unmet).map(|name| {
            format!("backlog.signals.{name}: slows no write, since nothing supplies it; give the gateway a `--signal` of this name, or in code `supply_signal`")
        }));
        let has_calendar = |limit: &Limit| {
            let of_plans = limit.plans.iter().flat_map(|plan| &plan.measures);
            let mut measures = limit.measures.iter().chain(of_plans);
            measures.any(|it| it.quota().is_some_and(|quota| quota.calendar().is_some()))
        };
        let alerted = provided.alerted.iter();
        let unmet = alerted.filter(|name| !self.limit(name).is_some_and(has_calendar));
        warnings.extend(unmet.map(|name| {
            format!("limits.{name}: `on_usage` is never called, since no limit of this name has a calendar quota")
        }));
        if self.follow.is_some() && !provided.follows {
            warnings.push("follow: nothing reads the engine's state; on the gateway put this section in `--policy`, or in code call `follow`".into());
        }
        warnings
    }

    pub(crate) fn limits_nothing(&self) -> bool {
        let has_lists = !(self.clients.allow.is_empty() && self.clients.deny.is_empty());
        let has_sections = self.memory.is_some()
            || self.backlog.is_some()
            || self.follow.is_some()
            || self.connections.is_some();
        self.limits.is_empty() && self.bans.0.is_empty() && !has_sections && !has_lists
    }

    /// The warnings about the sections other than the limits.
    pub(super) fn section_warnings(&self) -> impl Iterator<Item = String> {
        let (clients, store) = (&self.clients, self.store.as_ref());
        let is_header_unread = clients.trusts_no_one() && clients.names_header.0;
        let secret = store.and_then(|store| store.secret.as_ref());
        let mut jwt_keys = clients.jwt.iter().flat_map(|jwt| jwt.keys());
        let of_backlog = self.backlog.iter().flat_map(|backlog| &backlog.fair_by);
        let mut early_keys = self.memory_fair_by.iter().chain(of_backlog);
        let lacks_jwt = clients.jwt.is_none() && early_keys.any(|it| matches!(it, KeyPart::Jwt(_)));
        let mut urls = store.into_iter().flat_map(|store| &store.redis);
        let unexpanded = "variables are not expanded, so this text is used as it stands; write `{ env = \"NAME\" }`";
        [
            (is_header_unread, "clients.forwarded_header", "is ignored, since no peer is trusted to write it; list your proxies in `trusted_proxies`"),
            (secret.is_some_and(|it| has_variable(it.expose())), "store.secret", unexpanded),
            (jwt_keys.any(|it| has_variable(it.expose())), "clients.jwt", unexpanded),
            (lacks_jwt, "clients.jwt", "is missing, so a `fair_by` with a claim takes all requests for one key"),
            (urls.any(|it| has_variable(it.expose())), "store.redis", unexpanded),
        ]
        .into_iter()
        .filter(|(applies, ..)| *applies)
        .map(|(_, key, reason)| format!("{key}: {reason}"))
    }
}

/// As a shell or a template would write one.
fn has_variable(text: &str) -> bool {
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .bytes()
                .all(|it| matches!(it, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
    };
    let encloses = |open, close| {
        text.split_once(open)
            .is_some_and(|(_, rest)| rest.contains(close))
    };
    encloses("${", "}") || encloses("{{", "}}") || text.strip_prefix('$').is_some_and(is_name)
}

const NEVER: &str = "never matches";
const AS_ONE: &str = "counts all requests as one key";

/// Each key, with what it does without them.
fn needing_routes(limit: &Limit) -> impl Iterator<Item = (&'static str, &'static str)> {
    let matching = [
        (
            !limit.matching.action.is_empty(),
            "match.action",
            "takes every request for `other`",
        ),
        (!limit.matching.index.is_empty(), "match.index", NEVER),
        (limit.per.contains(&KeyPart::Index), "per", AS_ONE),
        (limit.fair_by.contains(&KeyPart::Index), "fair_by", AS_ONE),
    ];
    let measures = limit.measures.iter().map(|measure| {
        (
            measure.counts() == Counts::Operations,
            measure.key(),
            "counts each request as one operation",
        )
    });
    let all = matching.into_iter().chain(measures);
    all.filter(|(needs, ..)| *needs)
        .map(|(_, key, effect)| (key, effect))
}

fn needing_tags(limit: &Limit) -> impl Iterator<Item = (&'static str, &'static str, &String)> {
    let keys = [("per", &limit.per), ("fair_by", &limit.fair_by)];
    let in_keys = keys.into_iter().flat_map(|(key, parts)| {
        parts.iter().filter_map(move |part| match part {
            KeyPart::Tag(tag) => Some((key, AS_ONE, tag)),
            _ => None,
        })
    });
    let in_match = limit
        .matchings()
        .flat_map(|matching| matching.tags.keys())
        .map(|tag| ("match.tags", NEVER, tag));
    in_match.chain(in_keys)
}
