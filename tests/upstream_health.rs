//! How the gateway chooses among upstreams, on a paused clock.

#[allow(dead_code, unused_imports)]
#[path = "../src/bin/weir-gateway/health/mod.rs"]
mod health;

use std::sync::Arc;
use std::time::Duration;

use health::{Ending, Errand, Health};
use tokio::time::{Instant, sleep, timeout};

const STEP: Duration = Duration::from_millis(100);

fn two() -> Arc<Health> {
    Health::new(["a", "b"].map(String::from).into_iter())
}

/// Gives the upstream that got it. `ending` says how each answers.
fn send(health: &Arc<Health>, errand: Errand, ending: impl Fn(usize) -> Ending) -> usize {
    let turn = health.choose(&[], errand).unwrap();
    turn.visit(false).end(ending(turn.upstream()));
    turn.upstream()
}

fn second_ends(ending: Ending) -> impl Fn(usize) -> Ending + Copy {
    move |at| [Ending::Answered, ending][at]
}

/// The seconds at which the second upstream gets one of ten requests a second.
async fn visits(
    health: &Arc<Health>,
    seconds: u64,
    errand: Errand,
    ending: impl Fn(usize) -> Ending + Copy,
) -> Vec<u64> {
    let (start, mut visits) = (Instant::now(), Vec::new());
    while start.elapsed().as_secs() < seconds {
        if send(health, errand, ending) == 1 {
            visits.push(start.elapsed().as_secs());
        }
        sleep(STEP).await;
    }
    visits
}

#[tokio::test(start_paused = true)]
async fn pauses_double_up_to_thirty_seconds_for_each_kind_of_failure() {
    for errand in [Errand::Search, Errand::Once] {
        for ending in [Ending::Closed, Ending::TimedOut, Ending::Unreachable] {
            let visits = visits(&two(), 100, errand, second_ends(ending)).await;
            assert_eq!(visits, [0, 2, 6, 14, 30, 60, 90]);
        }
        let visits = visits(&two(), 40, errand, second_ends(Ending::Erred)).await;
        assert_eq!(visits, [0, 0, 0, 2, 6, 14, 30]);
    }
}

#[tokio::test(start_paused = true)]
async fn none_is_left_out_for_what_all_do() {
    for ending in [Ending::Erred, Ending::Closed] {
        let health = two();
        let all_fail = visits(&health, 10, Errand::Search, |_| ending).await.len();
        assert!(all_fail > 0, "each still has requests");
        // At most the first to fail has been blamed, and it is back after one pause.
        sleep(Duration::from_secs(2)).await;
        let afterwards = visits(&health, 2, Errand::Search, |_| Ending::Answered).await;
        assert!((9..=11).contains(&afterwards.len()), "{afterwards:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_returns_gets_more_at_once_each_second_and_is_forgiven_later() {
    let health = two();
    visits(&health, 5, Errand::Search, second_ends(Ending::Closed)).await;
    sleep(Duration::from_secs(2)).await;
    assert_eq!(send(&health, Errand::Search, |_| Ending::Answered), 1);
    for most in [1, 2, 4, 8, 16, 20] {
        let turns = Vec::from_iter((0..40).filter_map(|_| health.choose(&[], Errand::Once)));
        assert_eq!(turns.iter().filter(|it| it.upstream() == 1).count(), most);
        sleep(Duration::from_secs(1)).await;
    }
    sleep(Duration::from_secs(2)).await;
    assert_eq!(
        visits(&health, 7, Errand::Search, second_ends(Ending::Closed)).await,
        [0, 2, 6]
    );
}

#[tokio::test(start_paused = true)]
async fn a_write_is_no_trial_while_searches_come() {
    let health = two();
    visits(&health, 1, Errand::Search, second_ends(Ending::Closed)).await;
    assert_eq!(
        visits(&health, 4, Errand::Once, second_ends(Ending::Closed)).await,
        [0; 0]
    );
    assert_eq!(
        send(&health, Errand::Search, second_ends(Ending::Closed)),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn one_slow_request_is_no_hang_and_two_are() {
    for hangs in [false, true] {
        let health = two();
        let slow = health.choose(&[], Errand::Search).unwrap();
        let _waiting = slow.visit(false);
        assert_eq!(
            visits(&health, 1, Errand::Search, |_| Ending::Answered)
                .await
                .len(),
            10
        );

        let trial = health.choose(&[], Errand::Search).unwrap();
        assert!(trial.is_trial() && trial.upstream() == slow.upstream());
        let visit = trial.visit(false);
        let _unanswered = if hangs {
            Some(visit)
        } else {
            visit.end(Ending::Answered);
            None
        };
        let is_given_up = timeout(Duration::from_secs(30), slow.until_hopeless())
            .await
            .is_ok();
        assert_eq!(is_given_up, hangs);
    }
}

#[tokio::test(start_paused = true)]
async fn clients_that_give_up_early_still_show_a_hang_but_make_none() {
    for (pause, are_left_out) in [(Duration::from_millis(400), true), (Duration::ZERO, false)] {
        let (health, mut abandoned) = (two(), 0);
        for _ in 0..20 {
            let turn = health.choose(&[], Errand::Search).unwrap();
            let visit = turn.visit(false);
            match turn.upstream() {
                0 => visit.end(Ending::Answered),
                _ => {
                    sleep(pause).await;
                    abandoned += 1;
                }
            }
            sleep(STEP).await;
        }
        assert_eq!(abandoned < 10, are_left_out, "{abandoned}");
    }
}

#[tokio::test(start_paused = true)]
async fn slow_uploads_make_no_upstream_silent() {
    let health = two();
    let mut turns = Vec::from_iter((0..4).filter_map(|_| health.choose(&[], Errand::Once)));
    turns.retain(|turn| turn.upstream() == 1);
    let _uploads = Vec::from_iter(turns.iter().map(|turn| turn.visit(true)));
    assert!(
        timeout(Duration::from_secs(600), turns[0].until_hopeless())
            .await
            .is_err()
    );
}
