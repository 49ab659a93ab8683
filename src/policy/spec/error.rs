use std::path::Path;
use std::{fmt, io};

/// Why a policy was refused: where the mistake is, and what was expected. It shows no secret.
///
/// ```
/// use tower_weir::policy::Policy;
///
/// let error = Policy::from_toml("[limits.search]\nrtae = \"20/s\"").unwrap_err();
/// assert_eq!(error.line(), Some(2));
/// assert_eq!(error.key(), Some("limits.search.rtae"));
/// assert!(error.to_string().contains("did you mean `rate`?"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyError {
    file: Option<Box<Path>>,
    line: Option<usize>,
    key: Option<Box<str>>,
    message: String,
    is_io: bool,
    is_fleet: bool,
}

impl PolicyError {
    /// The line of the mistake, counted from 1, if the policy came from text.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The dotted path of the key at fault, such as `limits.search.rate`.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// An empty `key` stands for the whole document.
    pub(crate) fn new(key: &str, message: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            key: (!key.is_empty()).then(|| key.into()),
            message: message.into(),
            is_io: false,
            is_fleet: false,
        }
    }

    /// Whether the file could not be read or written, as opposed to holding a mistake.
    #[cfg(any(feature = "admin", test))]
    pub(crate) fn is_io(&self) -> bool {
        self.is_io
    }

    /// Whether the fleet could not take a change that may well be right.
    #[cfg(any(feature = "admin", feature = "redis"))]
    pub(crate) fn is_fleet(&self) -> bool {
        self.is_fleet
    }

    #[cfg(feature = "redis")]
    pub(crate) fn of_fleet(message: String) -> Self {
        Self {
            is_fleet: true,
            ..Self::new("", message)
        }
    }

    pub(super) fn io(verb: &str, error: &io::Error) -> Self {
        Self {
            is_io: true,
            ..Self::new("", format!("cannot {verb} the file: {error}"))
        }
    }

    pub(super) fn on_line(self, line: Option<usize>) -> Self {
        Self { line, ..self }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self {
            file: Some(path.into()),
            ..self
        }
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", file.display())?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if let Some(key) = &self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for PolicyError {}
