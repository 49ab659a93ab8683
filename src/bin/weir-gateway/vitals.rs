//! The gateway's own figures, which it adds to the admin API's `/stats` and `/metrics`.

use std::fmt::Write;
use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::header::CONTENT_LENGTH;
use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::front::Front;
use super::health::{Condition, Ending, Health, Record};
use super::lifecycle::Reloadable;
use super::logs;

pub struct Vitals {
    pub front: Arc<Front>,
    pub health: Arc<Health>,
    pub files: Arc<Reloadable>,
}

pub async fn add(State(vitals): State<Arc<Vitals>>, request: Request, next: Next) -> Response {
    let add = match (request.method(), request.uri().path()) {
        (&Method::GET, "/stats") => Vitals::add_to_json,
        (&Method::GET, "/metrics") => Vitals::add_to_metrics,
        _ => return next.run(request).await,
    };
    let response = next.run(request).await;
    if response.status() != StatusCode::OK {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    head.headers.remove(CONTENT_LENGTH);
    Response::from_parts(
        head,
        Body::from(add(&vitals, &String::from_utf8_lossy(&body))),
    )
}

impl Vitals {
    /// For the headline of the status page, which knows of the policy's own file by itself.
    pub fn problems(&self) -> Vec<String> {
        let upstreams = self
            .health
            .records()
            .into_iter()
            .filter_map(|(condition, record)| {
                let (state, cause) = match condition {
                    Condition::Out => ("is down", record.cause.unwrap_or(Ending::TimedOut)),
                    Condition::Silent => ("is silent", Ending::TimedOut),
                    Condition::Failing => ("is failing", record.cause.unwrap_or(Ending::Erred)),
                    Condition::Up | Condition::Returning => return None,
                };
                Some(format!(
                    "The upstream {} {state}: {}",
                    record.address,
                    cause.text()
                ))
            });
        let files = self
            .files
            .errors()
            .into_iter()
            .filter(|(file, _)| *file != "policy");
        let files = files.filter_map(|(file, error)| {
            Some(format!(
                "The {} could not be reloaded: {}",
                file.replace('_', " "),
                error?
            ))
        });
        upstreams.chain(files).collect()
    }

    fn add_to_json(&self, stats: &str) -> String {
        let upstream = |(condition, record): (Condition, Record)| {
            json!({
                "address": record.address,
                "state": condition.name(),
                "cause": record.cause.map(Ending::text),
                "in_flight": record.assigned,
                "answers": record.answers,
                "failures": record.failures,
                "latency": record.latency.as_secs_f64(),
            })
        };
        let errors = self.files.errors().into_iter();
        let own = json!({
            "answers": Map::from_iter(self.answers().map(|(class, count)| (class, count.into()))),
            "upstreams": Value::from_iter(self.health.records().into_iter().map(upstream)),
            "reload_errors": Map::from_iter(errors.map(|(file, error)| (file.into(), error.into()))),
            "log_dropped": logs::dropped(),
        });
        // The rest may be thousands of limits, which are not worth parsing.
        format!(
            "{{\"gateway\":{own},{}",
            stats.trim_start().trim_start_matches('{')
        )
    }

    fn add_to_metrics(&self, metrics: &str) -> String {
        let (mut text, records) = (metrics.to_owned(), self.health.records());
        let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
            let name = format!("weir_gateway_{name}");
            writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}").ok();
            for (rest, value) in samples {
                writeln!(text, "{name}{rest} {value}").ok();
            }
        };
        let each = |suffix: &str, read: fn(&Record) -> f64| {
            let sample = |(_, it): &(_, Record)| {
                (format!("{suffix}{{upstream=\"{}\"}}", it.address), read(it))
            };
            Vec::from_iter(records.iter().map(sample))
        };

        let answers = self
            .answers()
            .map(|(class, count)| (format!("{{class=\"{class}\"}}"), count as f64));
        family(
            "answers_total",
            "counter",
            "Answers to clients, by the class of their status.",
            answers.collect(),
        );
        let states = records.iter().flat_map(|(present, record)| {
            let labels = |state| format!("{{upstream=\"{}\",state=\"{state}\"}}", record.address);
            Condition::ALL.map(|it| (labels(it.name()), f64::from(it == *present)))
        });
        family(
            "upstream_state",
            "gauge",
            "1 for the state that the upstream is in.",
            states.collect(),
        );
        let in_flight = each("", |it| it.assigned as f64);
        family(
            "upstream_in_flight",
            "gauge",
            "Requests that wait for the upstream's answer.",
            in_flight,
        );
        let failures = each("", |it| it.failures as f64);
        family(
            "upstream_failures_total",
            "counter",
            "Requests that the upstream failed.",
            failures,
        );
        let times = [
            each("_sum", |it| it.answer_time.as_secs_f64()),
            each("_count", |it| it.answers as f64),
        ];
        family(
            "upstream_latency_seconds",
            "summary",
            "The time to the head of the upstream's answer.",
            times.concat(),
        );
        let files = self.files.errors().into_iter();
        let files =
            files.map(|(file, error)| (format!("{{file=\"{file}\"}}"), f64::from(error.is_none())));
        family(
            "reload_ok",
            "gauge",
            "0 while the last reload of this kind of file has failed.",
            files.collect(),
        );
        let dropped = vec![(String::new(), logs::dropped() as f64)];
        family(
            "log_dropped_total",
            "counter",
            "Lines that did not reach stderr.",
            dropped,
        );
        text
    }

    fn answers(&self) -> impl Iterator<Item = (String, u64)> {
        (2..=5).map(|class| (format!("{class}xx"), self.front.answers(class)))
    }
}
