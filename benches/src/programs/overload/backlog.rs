//! Writers that wait for their answers, at one and a half times the rate at which jobs are done.

use std::convert::Infallible;
use std::time::Duration;

use http::{Request, Response};
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt};
use tower_weir::{BacklogLayer, JobTracker};
use tower_weir_benches::report::target;

const JOB_TIME: Duration = Duration::from_millis(10);
const WRITERS: u64 = 30;
const RUN: Duration = Duration::from_secs(600);

pub fn run() {
    crate::clock::block_on(async {
        let jobs = JobTracker::new();
        let layer = BacklogLayer::new().signal(jobs.pending().delay_above(100).refuse_above(5_000));
        let (enqueue, mut queue) = tokio::sync::mpsc::unbounded_channel();
        let tracker = jobs.clone();
        let service = layer.layer(tower::service_fn(move |_: Request<String>| {
            enqueue.send(tracker.enqueue(1)).unwrap();
            async { Ok::<_, Infallible>(Response::new(String::new())) }
        }));

        let mean_pause = JOB_TIME.mul_f64(WRITERS as f64 / 1.5);
        for seed in 0..WRITERS {
            let (service, mut random) = (service.clone(), fastrand::Rng::with_seed(seed));
            tokio::spawn(async move {
                loop {
                    sleep(mean_pause.mul_f64(-(1.0 - random.f64()).ln())).await;
                    let write = Request::post("/documents").body(String::new()).unwrap();
                    service.clone().oneshot(write).await.unwrap();
                }
            });
        }

        let (start, pending, mut peak) = (Instant::now(), jobs.pending(), 0);
        while start.elapsed() < RUN {
            let _job = queue.recv().await;
            sleep(JOB_TIME).await;
            peak = peak.max(pending.value());
        }
        let stats = layer.handle().stats();
        let measured = format!(
            "{} writes, {} delayed, {} refused, at most {peak} jobs pending",
            stats.admitted, stats.delayed, stats.rejected
        );
        let met = stats.delayed > 0 && stats.rejected == 0;
        target("writers at 1.5×", measured, "slowed, never refused", met);
    });
}
