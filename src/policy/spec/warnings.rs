//! Settings that are valid but can never take effect.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::measure::Shape;
use super::{Concurrency, KeyPart, Limit, Match, Measure, Policy};
use crate::policy::pattern::{Glob, PathPattern};
use crate::settings::Named;

impl Policy {
    /// One sentence for each limit or setting that can never take effect.
    ///
    /// It compares a limit with those whose `match` is the same or has fewer fields, so it
    /// misses a limit that is covered only by a wider pattern.
    ///
    /// ```
    /// use tower_weir::policy::Policy;
    ///
    /// let policy = Policy::from_toml(
    ///     r#"
    ///     limits.total = { rate = "100/s" }
    ///     limits.each = { rate = "500/s", per = "ip" }
    ///     "#,
    /// )?;
    /// assert!(policy.warnings()[0].starts_with("limits.each.rate: one key's share"));
    /// # Ok::<(), tower_weir::policy::PolicyError>(())
    /// ```
    pub fn warnings(&self) -> Vec<String> {
        let limits: Vec<_> = self.limits().filter(|(_, limit)| limit.enabled).collect();
        let rivals = Rivals::among(&limits);
        let mut warnings: Vec<_> = self.section_warnings().collect();
        for &(name, limit) in &limits {
            let mut warn =
                |key: &str, reason: &str| warnings.push(format!("limits.{name}.{key}: {reason}"));
            if let Some((key, reason)) = idle_queue(limit) {
                warn(key, reason);
            }
            if limit.ban_for.is_some() && limit.per.is_empty() {
                warn("ban_for", "one client's flood bans everyone; add `per`");
            }
            let scopes = covering_scopes(&limit.matching);
            for (measure, allowance) in measures(limit) {
                if let Some(reason) = rivals.overruling(limit, measure, allowance, &scopes) {
                    warn(measure, &reason);
                }
            }
        }
        warnings
    }
}

fn idle_queue(limit: &Limit) -> Option<(&'static str, &'static str)> {
    let mut shapes = limit.measures.iter().map(|measure| measure.shape());
    let only_caps = shapes.clone().all(|shape| matches!(shape, Shape::Cap));
    let has_slots = shapes.any(|shape| matches!(shape, Shape::Slots(_)));
    let for_slots = "only `concurrency` and `concurrent_operations` have slots";
    if !has_slots && limit.release_at_head {
        return Some(("release_at_head", for_slots));
    }
    if !has_slots && limit.newest_first == Some(true) {
        return Some(("newest_first", for_slots));
    }
    let times_body = |it: &Measure| {
        matches!(
            it,
            Measure::Concurrency(Concurrency::Adaptive {
                time_body: true,
                ..
            })
        )
    };
    if limit.release_at_head && limit.measures.iter().any(times_body) {
        return Some(("time_body", "slots end at the head with `release_at_head`"));
    }
    match limit.max_wait.filter(|wait| !wait.is_zero()) {
        None if !limit.fair_by.is_empty() => Some(("fair_by", "nothing waits without `max_wait`")),
        None if limit.newest_first == Some(true) => {
            Some(("newest_first", "nothing waits without `max_wait`"))
        }
        None if limit.queue > 0 && limit.max_wait.is_none() => {
            Some(("queue", "nothing waits without `max_wait`"))
        }
        Some(_) if limit.queue == 0 => Some(("max_wait", "nothing waits with `queue = 0`")),
        Some(_) if limit.measures.is_empty() => {
            Some(("max_wait", "the limit has nothing to wait for"))
        }
        Some(_) if only_caps => Some(("max_wait", "a cap on one request is never waited for")),
        _ => None,
    }
}

fn is_shared(limit: &Limit, measure: &str) -> bool {
    let is_it = |it: &&Measure| it.key() == measure;
    match limit.measures.iter().find(is_it).map(|it| it.shape()) {
        Some(Shape::Slots(_)) => limit.shared_concurrency,
        _ => limit.shared,
    }
}

/// How much a measure lets through, at once and over time.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Extent {
    per_second: f64,
    at_once: u64,
}

/// A measure has no allowance where it cannot be shared out between keys, or is not fixed.
fn measures(limit: &Limit) -> impl Iterator<Item = (&'static str, Option<Extent>)> {
    limit.measures.iter().map(|measure| {
        let allowance = match measure.shape() {
            Shape::Bucket(quota) => Some(Extent {
                per_second: quota.tokens() as f64 / quota.period().as_secs_f64(),
                at_once: quota.max_burst(),
            }),
            Shape::Slots(count) => count.map(|at_once| Extent {
                per_second: 0.0,
                at_once,
            }),
            Shape::Cap => None,
        };
        (measure.key(), allowance)
    })
}

/// The enforced limits, indexed so that no limit is compared with all the others.
#[derive(Default)]
struct Rivals<'a> {
    /// By scope, then by measure and `per`.
    highest: HashMap<Scope, HashMap<Contest<'a>, (i64, &'a str)>>,
    /// By scope, then by measure: the tightest limit without `per` that nothing can shadow.
    totals: HashMap<Scope, HashMap<&'static str, Total<'a>>>,
}

/// A set of conditions, as the XOR of their digests. A collision costs one wrong warning.
type Scope = u64;

type Contest<'a> = (&'static str, &'a [KeyPart]);

#[derive(Clone, Copy)]
struct Total<'a> {
    name: &'a str,
    allowance: Extent,
    shared: bool,
}

impl<'a> Rivals<'a> {
    fn among(limits: &[(&'a str, &'a Limit)]) -> Self {
        let enforced = || limits.iter().filter(|(_, limit)| !limit.watch);
        let mut top_total_priority = HashMap::new();
        for (_, limit) in enforced().filter(|(_, limit)| limit.per.is_empty()) {
            for (measure, _) in measures(limit) {
                let top = top_total_priority.entry(measure).or_insert(limit.priority);
                *top = limit.priority.max(*top);
            }
        }
        let mut rivals = Self::default();
        for &(name, limit) in enforced() {
            let scope = conditions(&limit.matching)
                .iter()
                .fold(0, |scope, one| scope ^ one);
            for (measure, allowance) in measures(limit) {
                let contests = rivals.highest.entry(scope).or_default();
                let highest = contests
                    .entry((measure, &limit.per))
                    .or_insert((limit.priority, name));
                *highest = (limit.priority, name).max(*highest);

                let is_total = limit.per.is_empty()
                    && top_total_priority.get(measure) == Some(&limit.priority);
                if let Some(allowance) = allowance.filter(|_| is_total) {
                    let total = Total {
                        name,
                        allowance,
                        shared: is_shared(limit, measure),
                    };
                    let tightest = rivals
                        .totals
                        .entry(scope)
                        .or_default()
                        .entry(measure)
                        .or_insert(total);
                    if allowance < tightest.allowance {
                        *tightest = total;
                    }
                }
            }
        }
        rivals
    }

    fn overruling(
        &self,
        limit: &'a Limit,
        measure: &'static str,
        share: Option<Extent>,
        scopes: &[Scope],
    ) -> Option<String> {
        let shadowing = scopes
            .iter()
            .filter_map(|scope| {
                self.highest
                    .get(scope)?
                    .get(&(measure, limit.per.as_slice()))
            })
            .find(|(priority, _)| *priority > limit.priority);
        if let Some((_, name)) = shadowing {
            return Some(format!(
                "never applies: \"{name}\" matches the same requests with a higher priority"
            ));
        }
        let share = share.filter(|_| !limit.per.is_empty())?;
        let total = scopes
            .iter()
            .filter_map(|scope| self.totals.get(scope)?.get(measure))
            .find(|total| {
                // A share of the whole fleet can well be above one instance's total.
                (total.shared || !is_shared(limit, measure))
                    && share > total.allowance
                    && share.at_once >= total.allowance.at_once
            })?;
        Some(format!(
            "one key's share is above the total that \"{}\" allows",
            total.name
        ))
    }
}

/// A digest of each field of a `match`, the same whatever the order of its values.
fn conditions(matching: &Match) -> Vec<Scope> {
    fn condition<'a>(field: &str, values: impl Iterator<Item = &'a str>) -> String {
        let mut values: Vec<_> = values.collect();
        values.sort_unstable();
        if values.is_empty() {
            String::new()
        } else {
            format!("{field:?}{values:?}")
        }
    }
    let headers = matching.headers.iter();
    let headers = headers.map(|(name, values)| {
        condition(&format!("headers.{name}"), values.iter().map(Glob::as_str))
    });
    let ranges = Vec::from_iter(matching.ip.entries());
    let tags = matching
        .tags
        .iter()
        .map(|(name, values)| condition(&format!("tags.{name}"), values.iter().map(Glob::as_str)));
    let claims = matching.jwt.iter();
    let claims = claims
        .map(|(name, values)| condition(&format!("jwt.{name}"), values.iter().map(Glob::as_str)));
    let all = [
        condition("method", matching.method.iter().map(http::Method::as_str)),
        condition("path", matching.path.iter().map(PathPattern::as_str)),
        condition(
            "path_regex",
            matching.path_regex.iter().map(PathPattern::as_str),
        ),
        condition(
            "action",
            matching.action.iter().map(|action| action.spelling()),
        ),
        condition("index", matching.index.iter().map(Glob::as_str)),
        condition("host", matching.host.iter().map(Glob::as_str)),
        tags.collect(),
        headers.collect(),
        claims.collect(),
        condition("ip", ranges.iter().map(String::as_str)),
    ];
    let digest = |condition: &String| {
        let mut hasher = DefaultHasher::new();
        condition.hash(&mut hasher);
        hasher.finish()
    };
    all.iter()
        .filter(|condition| !condition.is_empty())
        .map(digest)
        .collect()
}

/// Every subset of the conditions, at most 1,024: each matches all that the whole does.
fn covering_scopes(matching: &Match) -> Vec<Scope> {
    let mut scopes = vec![0];
    for condition in conditions(matching) {
        let narrower: Vec<_> = scopes.iter().map(|scope| scope ^ condition).collect();
        scopes.extend(narrower);
    }
    scopes
}
