//! How a command ends: status 2 for a wrong call or input, and 1 for a failure.

use std::fmt;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use flashrig_flash::{ConfigError, PreconditionError, StateError};

/// The exit status of a command that ran to its end, or why it did not.
pub(crate) type Outcome = anyhow::Result<u8>;

/// A mistake of the user's that no library has a type for.
#[derive(Debug)]
struct WrongInput(String);

/// A failure that another process has already explained, with its exit status.
#[derive(Debug)]
pub(crate) struct Explained(pub(crate) u8);

impl fmt::Display for WrongInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit status {}", self.0)
    }
}

impl std::error::Error for WrongInput {}
impl std::error::Error for Explained {}

pub(crate) fn wrong_input(message: impl fmt::Display) -> anyhow::Error {
    WrongInput(message.to_string()).into()
}

fn is_wrong_input(error: &anyhow::Error) -> bool {
    let of_folder = match error.downcast_ref() {
        Some(ConfigError::State(error)) => Some(error),
        _ => error.downcast_ref(),
    };
    error.is::<WrongInput>()
        || of_folder.is_some_and(|error| !matches!(error, StateError::Io { .. }))
        || error.is::<flashrig_firmware::profile::Error>()
        || error.is::<flashrig_attach::SocketError>()
        || error.downcast_ref().is_some_and(flashrig_images::Error::is_wrong_input)
        || matches!(error.downcast_ref(), Some(PreconditionError::TooLarge { .. }))
        || matches!(error.downcast_ref(), Some(flashrig_workload::Error::Invalid(_)))
        || matches!(error.downcast_ref(), Some(flashrig_ordered::Error::Invalid(_)))
        || matches!(error.downcast_ref(), Some(flashrig_drive::Error::Device(_)))
        || matches!(error.downcast_ref(), Some(flashrig_array::Error::Refused(_)))
}

static HAS_FAILED: AtomicBool = AtomicBool::new(false);

/// Reports a failure that need not stop the command, but must show in its status.
pub(crate) fn fail_at_the_end(message: impl fmt::Display) {
    log::error!("{message}");
    HAS_FAILED.store(true, Ordering::Relaxed);
}

pub(crate) fn code(outcome: Outcome) -> ExitCode {
    let outcome = outcome.map(|status| status.max(HAS_FAILED.load(Ordering::Relaxed).into()));
    ExitCode::from(outcome.unwrap_or_else(|error| match error.downcast_ref() {
        Some(&Explained(status)) => status,
        None => {
            log::error!("{error:#}");
            if is_wrong_input(&error) { 2 } else { 1 }
        }
    }))
}
