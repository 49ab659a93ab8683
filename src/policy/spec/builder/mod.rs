//! Policies in code. The builders only fill in the tree that a file would give.

/// Defines setters that each replace (`=`) or add to (`+=`) the value at one key.
macro_rules! setters {
    ($($(#[$doc:meta])+ $name:ident($argument:ident: $type:ty) $path:tt $operator:tt $value:expr;)+) => {$(
        $(#[$doc])+
        pub fn $name(mut self, $argument: $type) -> Self {
            let slot = self.tree.slot(&$path);
            setters!(@store slot $operator $value);
            self
        }
    )+};
    (@store $slot:ident = $value:expr) => { *$slot = $value.into() };
    (@store $slot:ident += $value:expr) => { $slot.push($value) };
}

mod limit;
mod policy;

pub use limit::LimitBuilder;
pub use policy::PolicyBuilder;

use super::node::Node;
use super::quantity::{Unit, rate_text};
use crate::Quota;

pub(super) fn set_quota(
    table: &mut Node,
    rate_key: &str,
    burst_key: &str,
    quota: Quota,
    unit: Unit,
) {
    *table.slot(&[rate_key]) = rate_text(quota, unit).into();
    *table.slot(&[burst_key]) = if quota.max_burst() == quota.tokens() {
        Node::default()
    } else {
        quota.max_burst().into()
    };
}
