use std::sync::OnceLock;

use crate::rejection::{Protocol, Rejection, Responder};

/// Where a guarded body leaves its rejection, which then replaces whatever the handler answers.
pub(crate) struct Fault {
    pub rejection: OnceLock<Rejection>,
    pub responder: Responder,
    pub protocol: Protocol,
}
