use std::fmt;

/// Why a store could not be made. It never quotes a URL, which may hold a password.
#[derive(Clone, Debug)]
pub struct StoreError(pub(super) &'static str);

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for StoreError {}
