//! Meilisearch, which reports its queue of tasks and has no aliases.

use std::time::Duration;

use serde::Deserialize;
use tokio::time::Instant;

use super::{Alias, Api, Asking, Reader, Reading};

const PENDING: &str = "/tasks?statuses=enqueued,processing&limit=0";
const PROCESSING: &str = "/tasks?statuses=processing&limit=1";
const NEEDS: &str = "the action `tasks.get` on all indexes";

#[derive(Default)]
pub(super) struct Meilisearch {
    /// The task that is being processed, and when that was first seen.
    processing: Option<(u64, Instant)>,
}

#[derive(Deserialize)]
struct Count {
    total: u64,
}

#[derive(Deserialize)]
struct Tasks {
    #[serde(default)]
    results: Vec<Task>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Task {
    uid: u64,
    enqueued_at: String,
    started_at: Option<String>,
}

impl Reader for Meilisearch {
    fn state<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Reading> {
        Box::pin(async {
            let Count { total } = api.json(PENDING, NEEDS).await?;
            let processing = match total {
                // One long task keeps no other waiting.
                0 | 1 => Vec::new(),
                _ => api.json::<Tasks>(PROCESSING, NEEDS).await?.results,
            };
            Ok(Reading {
                tasks: total,
                task_age: processing
                    .first()
                    .map_or(Duration::ZERO, |it| self.age_of(it)),
                ..Reading::default()
            })
        })
    }

    fn aliases<'a>(&'a mut self, _: &'a Api) -> Asking<'a, Vec<Alias>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

impl Meilisearch {
    /// Its wait by the engine's clock and its work by ours, so the two need not agree.
    fn age_of(&mut self, task: &Task) -> Duration {
        self.processing.take_if(|(uid, _)| *uid != task.uid);
        let (_, since) = self.processing.get_or_insert((task.uid, Instant::now()));
        let waited = || {
            let time = |text| humantime::parse_rfc3339(text).ok();
            let started = time(task.started_at.as_ref()?)?;
            started.duration_since(time(&task.enqueued_at)?).ok()
        };
        waited().unwrap_or_default() + since.elapsed()
    }
}
