/// What to make of an extractor that has found no key yet, from the least telling.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum IfNeverFound {
    /// It says so itself.
    HasWarned,
    /// Clients choose whether to send the key.
    Plausible,
    /// The application provides the key. With what to do.
    Suspect(String),
}
