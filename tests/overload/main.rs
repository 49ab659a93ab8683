//! Each overload scenario, shortened and on one seed. The `overload` benchmark runs them in full.

mod scenarios;
mod simulation;

/// How the simulation moves time. The benchmark moves its peers' clock as well.
mod clock {
    pub use tokio::time::advance;
}

use scenarios::{Figure, Trial, adaptive, automatic, slots, waits};

type Scenario = fn(Trial) -> Vec<Figure>;

fn run(scenario: Scenario, automatic: bool) -> Vec<Figure> {
    scenario(Trial {
        seed: 1,
        scale: 1.0,
        quick: true,
        automatic,
    })
}

fn meets_its_targets(scenario: Scenario) {
    assert_met(&run(scenario, false));
}

fn automatic_does_about_as_well(scenario: Scenario) {
    let (by_hand, automatic) = (run(scenario, false), run(scenario, true));
    let judged = automatic
        .iter()
        .filter_map(|figure| figure.beside(&by_hand).1);
    let judged: Vec<_> = judged.collect();
    assert!(!judged.is_empty());
    assert_met(&judged);
}

fn assert_met(figures: &[Figure]) {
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

#[test]
fn five_heavy_keys_at_once_leave_room_for_polite_ones() {
    meets_its_targets(slots::five_heavy_keys);
}

#[test]
fn automatic_gives_invented_keys_one_share() {
    meets_its_targets(automatic::invented_keys);
}

#[test]
fn automatic_does_not_take_heavy_queries_for_long_polls() {
    meets_its_targets(automatic::heavy_connections);
}

#[test]
fn automatic_refuses_nothing_to_a_healthy_app() {
    meets_its_targets(automatic::healthy_app);
}

#[test]
fn automatic_keeps_up_with_fixed_slots() {
    automatic_does_about_as_well(slots::abandoned_expensive_queries);
    automatic_does_about_as_well(slots::double_load);
    automatic_does_about_as_well(slots::sheddable_exports);
}

#[test]
fn automatic_keeps_up_with_an_adaptive_limit() {
    automatic_does_about_as_well(adaptive::cold_start_overloaded);
    automatic_does_about_as_well(adaptive::healthy_slowdown);
    automatic_does_about_as_well(adaptive::thrashing_backend);
}

#[test]
fn small_writes_do_not_wait_behind_large_uploads() {
    meets_its_targets(slots::large_uploads);
}

#[test]
fn automatic_protects_a_service_whose_every_query_is_long() {
    meets_its_targets(automatic::slow_service);
}

#[test]
fn automatic_heeds_a_backend_that_sheds_and_not_a_broken_route() {
    automatic_does_about_as_well(adaptive::shedding_backend);
    meets_its_targets(automatic::broken_route);
}
