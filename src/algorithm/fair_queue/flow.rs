/// A request above either of these is large.
const LARGE_BODY: u64 = 64 << 10;
const LARGE_BATCH: u64 = 16;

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
    /// On two levels, the digest of the key that shares first, such as its address. Otherwise zero.
    pub parent: u64,
    pub weight: u32,
    pub criticality: Criticality,
    /// It is known to be a lot of work before it has run.
    pub is_large: bool,
}

impl Default for Flow {
    fn default() -> Self {
        Self {
            key: None,
            parent: 0,
            weight: 1,
            criticality: Criticality::Normal,
            is_large: false,
        }
    }
}

impl Flow {
    pub(crate) fn of_key(key: u64) -> Self {
        Self {
            key: Some(key),
            ..Self::default()
        }
    }

    /// For a request with this many bytes of body, and operations. A queue that keys do not share
    /// keeps its order whatever the sizes.
    #[inline]
    pub(crate) fn of_size(mut self, bytes: u64, operations: u64) -> Self {
        self.is_large = self.key.is_some() && (bytes > LARGE_BODY || operations > LARGE_BATCH);
        self
    }

    #[inline]
    pub(super) fn id(self) -> FlowId {
        FlowId {
            class: self.criticality,
            parent: self.parent,
            key: self.key.unwrap_or(0),
            is_large: self.is_large,
        }
    }
}

/// A key's requests of one criticality. Its large ones are apart, so its small ones can pass them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FlowId {
    pub key: u64,
    pub parent: u64,
    pub class: Criticality,
    pub is_large: bool,
}
