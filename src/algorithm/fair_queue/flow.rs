/// How much a request matters, wherever requests wait.
///
/// A more critical request goes first, and pushes a less critical one out of a full queue. It is
/// still subject to every limit, and takes nothing from a request that is already running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Criticality {
    /// Can be retried later at no harm, such as an export or a prefetch.
    Sheddable,
    /// All requests, unless you say otherwise.
    #[default]
    Normal,
    /// Must get through an overload, such as a checkout or an operator's query.
    Critical,
}

impl Criticality {
    pub(super) const LOWEST_FIRST: [Self; 3] = [Self::Sheddable, Self::Normal, Self::Critical];
}

/// The flow in which a request waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Flow {
    /// The digest of its `fair_by` key; `None` where the queue is not shared between keys.
    pub key: Option<u64>,
    pub weight: u32,
    pub criticality: Criticality,
}

impl Default for Flow {
    fn default() -> Self {
        Self {
            key: None,
            weight: 1,
            criticality: Criticality::Normal,
        }
    }
}

impl Flow {
    pub(super) fn id(self) -> FlowId {
        FlowId(self.criticality, self.key.unwrap_or(0))
    }
}

/// A key's requests of one criticality.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FlowId(pub Criticality, pub u64);
