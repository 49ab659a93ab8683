//! The readings of all of an engine's addresses, and the limits that they feed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::time::Instant;

use super::names::Names;
use super::pressure;
use super::reading::{Node, Reading, Threads};
use super::room::{Room, is_short};
use super::source::{EngineStats, Source};
use super::throttle::{AMPLE, Range, Throttle};
use crate::Signal;
use crate::algorithm::Lock;
use crate::limits::concurrency::SlotLimit;
use crate::limits::memory::MemoryLimit;
use crate::middleware::options::{Counters, Stats};
use crate::policy::spec::{BacklogSettings, DISK, Figure, FollowSettings, TASK_AGE, TASKS};
use crate::search::Engine;

/// The threads for searches and for writes that Elasticsearch is taken to have until it says.
const GUESSED_THREADS: (u64, u64) = (32, 5);
/// The fewest slots that an engine with unknown threads is left.
const BLIND_FLOOR: u64 = 8;

/// The slots that following keeps. A large write takes one of `LargeWrites` and one of `Writes`.
#[derive(Clone, Copy)]
pub(crate) enum Pool {
    Searches,
    LargeWrites,
    Writes,
}

/// All versions of a policy share it.
pub(crate) struct Following {
    /// Counts the bytes of large writes against the engine's room for them.
    pub memory: Arc<MemoryLimit>,
    pub room: Arc<Room>,
    throttles: [Throttle; 3],
    signals: Arc<[AtomicU64; 3]>,
    names: RwLock<Arc<Names>>,
    pub(super) state: Lock<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` while the policy has no `[follow]`.
    pub settings: Option<(FollowSettings, Engine)>,
    pub sources: Vec<Source>,
    /// When one of the sources is to read the aliases next.
    pub aliases_due: Option<Instant>,
}

impl Following {
    pub(crate) fn new(policy: &Counters) -> Arc<Self> {
        let counters = |name| Counters::sharing(name, policy.clock, policy.switch.clone());
        let (memory, room) = (MemoryLimit::new(counters("follow/heap")), Room::new());
        room.feed(&memory);
        Arc::new(Self {
            memory,
            room,
            throttles: [
                Throttle::new(counters("follow/searches"), 1),
                Throttle::new(counters("follow/large-writes"), 2),
                Throttle::new(counters("follow/writes"), 3),
            ],
            signals: Arc::default(),
            names: RwLock::default(),
            state: Lock::default(),
        })
    }

    pub(crate) fn slots(&self, pool: Pool) -> &SlotLimit {
        &self.throttles[pool as usize].limit
    }

    pub(crate) fn signals(&self) -> impl Iterator<Item = Signal> {
        let names = [TASKS, TASK_AGE, DISK].into_iter().enumerate();
        names.map(|(at, name)| {
            let values = self.signals.clone();
            Signal::new(name, move || values[at].load(Relaxed))
        })
    }

    pub(crate) fn names(&self) -> Arc<Names> {
        let names = self.names.read();
        names.unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Gives the old table, which may take long to free.
    pub(super) fn set_names(&self, names: Names) -> Arc<Names> {
        let mut current = self.names.write().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut current, Arc::new(names))
    }

    pub(crate) fn has_sources(&self) -> bool {
        !self.state.lock().sources.is_empty()
    }

    pub(crate) fn tune(&self, settings: Option<(&FollowSettings, Engine)>) {
        let mut state = self.state.lock();
        state.settings = settings.map(|(settings, engine)| (settings.clone(), engine));
        let Some((settings, _)) = settings else {
            for source in &state.sources {
                source.is_avoided.store(false, Relaxed);
            }
            // `[backlog]` may still name them.
            return self.signals.iter().for_each(|it| it.store(0, Relaxed));
        };
        let slots = self.throttles.iter().map(|it| &it.limit.counters);
        for counters in slots.chain([&self.memory.counters]) {
            counters.set_watch(settings.watch);
        }
        self.memory.change(|setup| {
            setup.settings.large_request = settings.large_request;
            setup.settings.max_hold = settings.max_wait;
        });
        self.apply(&mut state);
    }

    pub(crate) fn strain(&self, pools: &[Pool]) {
        for pool in pools {
            self.throttles[*pool as usize].strain();
        }
    }

    /// Takes a source's new reading. With none, the last one stands for a while.
    pub(super) fn update(&self, source: usize, reading: Option<Reading>) {
        let state = &mut *self.state.lock();
        let Some((settings, _)) = &state.settings else {
            return;
        };
        let source = &mut state.sources[source];
        if let Some(mut reading) = reading {
            for (id, node) in &reading.nodes {
                let before = source.reading.nodes.get(id);
                let before = before.unwrap_or(node);
                if has_refused(node.search, before.search) || has_refused(node.write, before.write)
                {
                    source.refused_at = Some(Instant::now());
                }
                self.heed(node, before, settings);
            }
            reading.keep_missing_nodes(&source.reading);
            (source.reading, source.read_at) = (reading, Some(Instant::now()));
        }
        source.forget_old_load();

        let nodes = distinct_nodes(&state.sources);
        let is_fresh = state.sources.iter().any(Source::is_fresh);
        let at_work = |figure, pool: fn(&Node) -> Option<Threads>| {
            let pools = nodes.iter().filter_map(|node| pool(node));
            let busy = pools.map(|it| it.active.saturating_add(it.queued));
            let may_stretch = figure == Figure::Read && is_fresh;
            busy.reduce(u64::saturating_add).filter(|_| may_stretch)
        };
        let at_work = [
            at_work(settings.search_threads, |it| it.search),
            at_work(settings.write_threads, |it| it.write),
            None,
        ];
        self.apply(state);
        for (throttle, at_work) in self.throttles.iter().zip(at_work) {
            throttle.tick(at_work);
        }
    }

    /// Strains the pools by the node's own signs.
    ///
    /// Each node counts by itself: one that is strained lowers the pressure, however the others are.
    fn heed(&self, node: &Node, before: &Node, settings: &FollowSettings) {
        let has_refused = |now, before| settings.heed_overload && has_refused(now, before);
        let searches_are_short = node.search.is_some() && is_short(node, settings);
        if has_refused(node.search, before.search) || searches_are_short {
            self.strain(&[Pool::Searches]);
        }
        // Such a heap is really full, and each write would bring it nearer to the engine's breaker.
        if is_short(node, settings) && node.collections > before.collections {
            self.memory.postpone_trickle();
        }
        if has_refused(node.write, before.write) {
            self.strain(&[Pool::LargeWrites, Pool::Writes]);
        }
        // One bulk takes a thread for each shard that it reaches.
        let is_behind = |it: Threads| it.size.is_some_and(|size| it.queued > size);
        if settings.write_threads != Figure::Off && node.write.is_some_and(is_behind) {
            self.strain(&[Pool::LargeWrites]);
        }
    }

    fn apply(&self, state: &mut State) {
        let Some((settings, engine)) = &state.settings else {
            return;
        };
        let (sources, nodes) = (&state.sources, distinct_nodes(&state.sources));
        let has_threads = matches!(engine, Engine::Elasticsearch | Engine::OpenSearch);
        // The threads of all nodes, less `kept` of each.
        let threads = |figure: Figure, pool: fn(&Node) -> Option<Threads>, guess, kept: u64| {
            let pools = nodes.iter().filter_map(|node| pool(node));
            let mut sizes = Vec::from_iter(pools.filter_map(|it| figure.or_read(it.size)));
            if sizes.is_empty() {
                sizes.extend(figure.or_read(has_threads.then_some(guess)));
            }
            let usable = sizes
                .into_iter()
                .map(|size| (size.min(AMPLE) - kept).max(1));
            usable.reduce(|a, b| AMPLE.min(a + b))
        };
        let (search, write) = (settings.search_threads, settings.write_threads);
        let searches = threads(search, |it| it.search, GUESSED_THREADS.0, 0);
        let large_writes = threads(write, |it| it.write, GUESSED_THREADS.1, 1);
        let writes = threads(write, |it| it.write, GUESSED_THREADS.1, 0);
        // One client can cause refusals at will, so the floors are a good part of what the engine can do.
        let ranges = [
            (
                searches,
                searches.map_or(BLIND_FLOOR, |it| (it / 2).max(2).min(it)),
            ),
            (large_writes, large_writes.map_or(1, |it| it.div_ceil(4))),
            (None, writes.map_or(BLIND_FLOOR, |it| it.max(2))),
        ];
        for (throttle, (usual, floor)) in self.throttles.iter().zip(ranges) {
            let usual = usual.unwrap_or(AMPLE);
            throttle.set_range(Range { usual, floor });
        }

        let highest = |read: fn(&Reading) -> u64| sources.iter().map(|it| read(&it.reading)).max();
        let values = [
            highest(|it| it.tasks),
            highest(|it| it.task_age.as_secs()),
            nodes.iter().filter_map(|node| node.disk_percent).max(),
        ];
        for (signal, value) in self.signals.iter().zip(values) {
            signal.store(value.unwrap_or(0), Relaxed);
        }

        // Large writes go to the addresses that have room, if there are any.
        let lacks_room = |it: &Source| it.reading.nodes.values().any(|it| is_short(it, settings));
        let has_others = sources.iter().any(|it| it.is_fresh() && !lacks_room(it));
        let mut in_use = Vec::new();
        for source in sources {
            let is_avoided = has_others && lacks_room(source);
            source.is_avoided.store(is_avoided, Relaxed);
            in_use.extend(source.reading.nodes.values().filter(|_| !is_avoided));
        }
        self.room
            .update(&in_use, &nodes, settings, self.memory.reserved());
    }

    pub(crate) fn limit_stats(&self) -> impl Iterator<Item = (String, Stats)> {
        let of_slots = self.throttles.iter().map(|Throttle { limit, .. }| {
            let mut stats = limit.counters.stats();
            limit.add_gauges(&mut stats);
            (limit.counters.label().name.to_string(), stats)
        });
        let mut heap = self.memory.stats();
        // Those would be taken for the memory of this process.
        heap.memory = None;
        of_slots.chain([(self.memory.counters.label().name.to_string(), heap)])
    }

    pub(crate) fn engine_stats(&self, backlog: Option<&BacklogSettings>) -> Vec<EngineStats> {
        let aliases = self.names().len() as u64;
        let State {
            sources, settings, ..
        } = &*self.state.lock();
        let pressure = |source| pressure::of(source, settings.as_ref()?, backlog);
        sources
            .iter()
            .map(|it| it.stats(aliases, pressure(it)))
            .collect()
    }
}

fn has_refused(now: Option<Threads>, before: Option<Threads>) -> bool {
    now.zip(before)
        .is_some_and(|(a, b)| a.refusals > b.refusals)
}

/// A node that several sources report counts once, by the newest reading.
fn distinct_nodes(sources: &[Source]) -> Vec<&Node> {
    let mut by_age = Vec::from_iter(sources.iter().enumerate());
    by_age.sort_by_key(|(_, source)| source.read_at);
    let mut nodes = BTreeMap::new();
    for (at, source) in by_age {
        // Its nodes may have left the cluster since.
        let is_outdated = source.age().is_some_and(|it| it > Duration::from_secs(60));
        if !(is_outdated && sources.iter().any(Source::is_fresh)) {
            let own = source.reading.nodes.iter();
            nodes.extend(own.map(|(id, node)| ((id, id.is_empty().then_some(at)), node)));
        }
    }
    nodes.into_values().collect()
}
