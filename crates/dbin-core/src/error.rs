//! What the core refuses, each with the remedy to show beside it.

/// The kinds of refusal. The extension maps each to a SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// An option or a model that makes no sense.
    Invalid,
    /// A request past a stated limit.
    Limit,
    /// Stored bytes that do not decode.
    Damaged,
}

/// A refusal: what was wrong, naming the value, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    pub hint: String,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn invalid(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Invalid, message: message.into(), hint: hint.into() }
    }

    pub fn limit(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Limit, message: message.into(), hint: hint.into() }
    }

    pub fn damaged(message: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Damaged, message: message.into(), hint: "Rebuild the index with REINDEX.".into() }
    }
}
