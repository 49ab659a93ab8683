use std::collections::BTreeMap;

use super::{Criticality, FairQueue, Flow, MAX_RESTING, Shared};

const MS: u64 = 1_000_000;

/// xorshift, so that a seed means the same everywhere.
fn below(state: &mut u64, bound: u64) -> u64 {
    *state ^= *state << 13;
    *state ^= *state >> 7;
    *state ^= *state << 17;
    *state % bound
}

fn flow(key: u64, criticality: Criticality) -> Flow {
    Flow {
        key: Some(key),
        weight: 1 + (key % 3) as u32,
        criticality,
        ..Flow::default()
    }
}

#[test]
fn any_calls_keep_the_orders_in_step_and_strand_no_one() {
    for seed in 1..=30 {
        let mut state = seed * 0x9e37_79b9;
        let mut random = |bound| below(&mut state, bound);
        let mut queue = FairQueue::new([Shared::Time, Shared::Size][seed as usize % 2]);
        queue.newest_first = (seed % 3 > 0).then_some(5_000 * MS);
        let (mut waiting, mut running, mut now) = (BTreeMap::new(), Vec::new(), 0);
        for _ in 0..2_000 {
            now += random(30 * MS);
            let newcomer = Flow {
                parent: random(1 + seed % 5),
                is_large: random(9) == 0,
                ..flow(random(9) * 8, Criticality::LOWEST_FIRST[random(3) as usize])
            };
            match random(9) {
                8 if queue.shared == Shared::Time => {
                    running.push(queue.start(newcomer, 1, now, now))
                }
                0..=2 => {
                    waiting.insert(queue.push(newcomer, 1 + random(3), now, ()), newcomer);
                }
                3 => {
                    queue.note_full();
                    let loser = queue
                        .buried(newcomer, now)
                        .or(queue.loser_to(newcomer, now));
                    if let Some(loser) = loser {
                        let lowest = waiting.values().map(|it| it.criticality).min();
                        let lost = waiting.remove(&loser).unwrap().criticality;
                        assert!(Some(lost) == lowest && lost <= newcomer.criticality);
                        assert!(queue.remove(loser, now).is_some());
                    }
                }
                4 | 5 => match queue.next(8, now) {
                    Some(next) => {
                        let served = waiting.remove(&next.ticket).unwrap().criticality;
                        let is_critical = |it: &Flow| it.criticality == Criticality::Critical;
                        assert!(
                            served == Criticality::Critical || !waiting.values().any(is_critical)
                        );
                        running.extend(queue.serve(next.ticket, now).unwrap().1);
                    }
                    None => assert!(waiting.is_empty() || !running.is_empty(), "seed {seed}"),
                },
                _ if running.is_empty() => {}
                _ => {
                    let served = running.swap_remove(random(running.len() as u64) as usize);
                    queue.finish(&served, random(9) > 0, now);
                }
            }
            assert_eq!(queue.len(), waiting.len());
        }
        running
            .into_iter()
            .for_each(|served| queue.finish(&served, true, now));
        for ticket in waiting.into_keys() {
            assert!(queue.remove(ticket, now).is_some());
        }
        assert_eq!((queue.expensive_waiting, queue.expensive_running), (0, 0));
        for class in &queue.classes {
            assert!(class.ranked_flows.is_empty() && class.ranked_parents.is_empty());
            assert!(
                class
                    .parents
                    .values()
                    .all(|it| it.len == 0 && it.account.running == 0)
            );
        }
        let parents = queue
            .classes
            .iter()
            .flat_map(|class| class.parents.values());
        assert_eq!(parents.map(|it| it.flows).sum::<usize>(), queue.flows.len());
    }
}

#[test]
fn keys_that_have_left_take_bounded_memory() {
    let mut queue = FairQueue::new(Shared::Time);
    queue.newest_first = Some(5_000 * MS);
    for key in 0..5 * MAX_RESTING as u64 {
        let flow = Flow {
            parent: key,
            ..flow(key, Criticality::Normal)
        };
        let ticket = queue.push(flow, 1, key * MS, ());
        let served = queue.serve(ticket, key * MS).unwrap().1.unwrap();
        queue.finish(&served, true, (key + 1) * MS);
    }
    let parents = &queue.classes[Criticality::Normal as usize].parents;
    assert_eq!(
        (queue.flows.len(), parents.len()),
        (MAX_RESTING, MAX_RESTING)
    );
}

#[test]
fn a_request_whose_work_ended_long_ago_does_not_make_its_busy_key_expensive() {
    let (mut queue, key) = (
        FairQueue::<()>::new(Shared::Time),
        flow(1, Criticality::Normal),
    );
    let unread = queue.start(key, 1, 0, 0);
    for start in (0..5_000).map(|n| n * MS) {
        let quick = queue.start(key, 1, start, start);
        queue.finish(&quick, true, start + MS);
    }
    queue.start(key, 1, 5_000 * MS, 5_000 * MS);
    queue.finish(&unread, true, MS);
    queue.start(key, 1, 5_001 * MS, 5_001 * MS);
    assert_eq!(queue.expensive_running, 0);
}
