use std::sync::OnceLock;

use crate::rejection::{Protocol, Refused};

/// Where a guarded body leaves its refusal, which then replaces whatever the handler answers.
pub(crate) struct Fault {
    pub refused: OnceLock<Refused>,
    pub protocol: Protocol,
}
