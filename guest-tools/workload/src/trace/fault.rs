//! Why a trace cannot be read, and where in it the cause lies.

use crate::Error;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// It is a trace, with something wrong in it or left open.
    Content,
    /// It is no trace in any known format.
    Foreign,
    /// Its bytes cannot be had, so nothing more can be read.
    Unreadable,
}

pub(super) struct Fault {
    pub(super) cause: Cause,
    /// The file, where the trace is not the whole of what the user named.
    pub(super) file: String,
    /// Such as line 7.
    pub(super) place: Option<(&'static str, u64)>,
    pub(super) why: String,
}

impl Fault {
    #[cold]
    pub(super) fn new(why: impl Into<String>) -> Self {
        Self { cause: Cause::Content, file: String::new(), place: None, why: why.into() }
    }

    pub(super) fn foreign(why: impl Into<String>) -> Self {
        Self { cause: Cause::Foreign, ..Self::new(why) }
    }

    pub(super) fn unreadable(why: impl Into<String>) -> Self {
        Self { cause: Cause::Unreadable, ..Self::new(why) }
    }

    pub(super) fn at(self, record: &'static str, number: u64) -> Self {
        Self { place: Some((record, number)), ..self }
    }

    pub(super) fn at_event(self, number: u64) -> Self {
        self.at("event", number)
    }

    /// Names the file, unless one is named already.
    pub(super) fn within(self, file: &str) -> Self {
        if self.file.is_empty() { Self { file: file.into(), ..self } } else { self }
    }

    #[cold]
    pub(super) fn into_error(self, name: &str) -> Error {
        let mut text = name.to_owned();
        if !self.file.is_empty() && self.file != name {
            text += &format!(", file {}", self.file);
        }
        if let Some((record, number)) = self.place {
            text += &format!(", {record} {number}");
        }
        Error::Invalid(format!("{text}: {}", self.why))
    }
}
