//! Where the queue keeps what it knows of each key.
//!
//! While nobody waits, a key is known only for as long as its request runs. A map would take an
//! insertion and a removal for each request, so such keys first try one of a few fixed places.

use std::collections::HashMap;
use std::ops::Index;

use super::flow::FlowId;
use super::flow_state::FlowState;
use crate::algorithm::Nanos;
use crate::algorithm::digest::map_of_digests;

const FIXED_PLACES: usize = 32;

#[derive(Debug)]
pub(super) struct Flows {
    /// None, or `FIXED_PLACES`.
    fixed: Vec<(Option<FlowId>, FlowState)>,
    others: HashMap<FlowId, FlowState, ahash::RandomState>,
}

#[inline]
fn place_of(id: FlowId) -> usize {
    id.1 as usize % FIXED_PLACES
}

impl Flows {
    pub(super) fn new() -> Self {
        Self {
            fixed: Vec::new(),
            others: map_of_digests(),
        }
    }

    #[inline]
    pub(super) fn make_fixed_places(&mut self) {
        if self.fixed.is_empty() {
            self.fixed
                .resize_with(FIXED_PLACES, || (None, FlowState::new(0)));
        }
    }

    /// Adds a key in its fixed place, if it is new and that is free.
    #[inline]
    pub(super) fn add_in_fixed_place(&mut self, id: FlowId, now: Nanos) -> Option<&mut FlowState> {
        let (owner, flow) = self.fixed.get_mut(place_of(id))?;
        if owner.is_some() || (!self.others.is_empty() && self.others.contains_key(&id)) {
            return None;
        }
        *owner = Some(id);
        flow.renew(now);
        Some(flow)
    }

    pub(super) fn get(&self, id: &FlowId) -> Option<&FlowState> {
        match self.fixed.get(place_of(*id)) {
            Some((owner, flow)) if *owner == Some(*id) => Some(flow),
            _ => self.others.get(id),
        }
    }

    #[inline]
    pub(super) fn get_or_add(&mut self, id: FlowId, now: Nanos) -> &mut FlowState {
        match self.fixed.get_mut(place_of(id)) {
            Some((owner, flow)) if *owner == Some(id) => flow,
            _ => self.others.entry(id).or_insert_with(|| FlowState::new(now)),
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, id: FlowId) {
        match self.fixed.get_mut(place_of(id)) {
            Some((owner, _)) if *owner == Some(id) => *owner = None,
            _ => drop(self.others.remove(&id)),
        }
    }

    #[cfg(all(test, not(weir_loom)))]
    pub(super) fn len(&self) -> usize {
        self.others.len() + self.fixed.iter().filter(|it| it.0.is_some()).count()
    }
}

impl Index<&FlowId> for Flows {
    type Output = FlowState;

    fn index(&self, id: &FlowId) -> &FlowState {
        self.get(id).expect("a key with waiters is known")
    }
}
