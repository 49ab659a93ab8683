//! Each overload scenario, shortened and on one seed. The `overload` benchmark runs them in full.

mod scenarios;
mod simulation;

/// How the simulation moves time. The benchmark moves its peers' clock as well.
mod clock {
    pub use tokio::time::advance;
}

use scenarios::{Figure, Trial, adaptive, slots, waits};

fn meets_its_targets(scenario: fn(Trial) -> Vec<Figure>) {
    let figures = scenario(Trial {
        seed: 1,
        scale: 1.0,
        quick: true,
    });
    figures.iter().for_each(|figure| println!("{figure}"));
    let missed = figures.iter().filter(|figure| figure.margin() < 0.0);
    let missed: Vec<String> = missed.map(Figure::to_string).collect();
    assert!(missed.is_empty(), "missed: {missed:#?}");
}

#[test]
fn expensive_queries_leave_room_for_polite_keys() {
    meets_its_targets(slots::expensive_queries);
}

#[test]
fn abandoned_work_leaves_room_for_polite_keys() {
    meets_its_targets(slots::abandoned_expensive_queries);
}

#[test]
fn twice_the_capacity_keeps_goodput_and_latency() {
    meets_its_targets(slots::double_load);
}

#[test]
fn a_retry_storm_ends_with_its_cause() {
    meets_its_targets(slots::retry_storm);
}

#[test]
fn a_stampede_comes_back_spread_out() {
    meets_its_targets(slots::stampede);
}

#[test]
fn searches_go_before_sheddable_exports() {
    meets_its_targets(slots::sheddable_exports);
}

#[test]
fn a_flood_of_writes_spares_polite_writers() {
    meets_its_targets(waits::write_flood);
}

#[test]
fn a_flood_of_uploads_spares_small_ones() {
    meets_its_targets(waits::upload_flood);
}

#[test]
fn a_flooded_bucket_serves_polite_keys() {
    meets_its_targets(waits::token_flood);
}

#[test]
fn adaptive_soon_admits_all_for_a_healthy_backend() {
    meets_its_targets(adaptive::cold_start);
}

#[test]
fn adaptive_soon_fills_an_overloaded_backend() {
    meets_its_targets(adaptive::cold_start_overloaded);
}

#[test]
fn adaptive_lets_a_healthy_backend_get_slower() {
    meets_its_targets(adaptive::healthy_slowdown);
}

#[test]
fn adaptive_keeps_shared_cores_busy() {
    meets_its_targets(adaptive::shared_cores);
}

#[test]
fn adaptive_is_not_misled_by_slow_uploads() {
    meets_its_targets(adaptive::slow_uploads);
}

#[test]
fn adaptive_can_time_the_body() {
    meets_its_targets(adaptive::work_in_the_body);
}

#[test]
fn adaptive_can_heed_a_backend_that_sheds() {
    meets_its_targets(adaptive::shedding_backend);
}

#[test]
fn adaptive_stops_short_of_thrashing() {
    meets_its_targets(adaptive::thrashing_backend);
}
