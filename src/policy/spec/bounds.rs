//! How large a policy may be. `docs/policy-file.md` states each of these.

use std::time::Duration;

pub(super) const MAX_FILE_BYTES: usize = 16 << 20;
pub(super) const MAX_DEPTH: usize = 16;
pub(super) const MAX_LIMITS: usize = 20_000;
pub(super) const MAX_REGEXES: usize = 2_000;
pub(super) const MAX_LIST_ITEMS: usize = 2_000;
pub(super) const MAX_BANS: usize = 10_000;
pub(super) const MAX_PLANS: usize = 64;
/// A token that is new is tried against each.
pub(super) const MAX_JWT_KEYS: usize = 16;
pub(super) const MAX_SIGNALS: usize = 64;
pub(super) const MAX_NAME_BYTES: usize = 128;
pub(super) const MAX_MESSAGE_BYTES: usize = 4096;
/// Ten years, which no clock overflows on.
pub(super) const MAX_DURATION: Duration = Duration::from_secs(3650 * 86_400);
