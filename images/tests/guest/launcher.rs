//! This program in the role of a user of the crate, and the means to run it so.

use crate::support::{self, PATIENCE};
use flashrig_images::{
    Qemu, QemuNeeds, Result, RunDir, VmConfig, attach_terminal, checks, die_with_parent, preflight,
};
use std::env;
use std::ffi::OsString;
use std::process::{Child, Command, ExitCode};

const ROLE: &str = "FLASHRIG_TEST_ROLE";

/// A command that runs this program in one of the roles of [`play`].
pub(crate) fn command(role: &str) -> Command {
    // A build's progress would otherwise end up in the launcher's stderr.
    support::prepared();
    let mut command = Command::new(env::current_exe().unwrap());
    die_with_parent(command.env(ROLE, role));
    command
}

/// A launcher that is killed if its test fails.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    pub(crate) fn status(&mut self) -> Option<i32> {
        support::wait_until(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn run_if_asked() -> Option<ExitCode> {
    let role = env::var(ROLE).ok()?;
    let status = play(&role, env::args_os().skip(1).collect()).unwrap_or_else(|error| {
        eprintln!("{error}");
        1
    });
    Some(status.into())
}

fn play(role: &str, args: Vec<OsString>) -> Result<u8> {
    match role {
        "run" => {
            let mut config = VmConfig::default();
            config.command = args;
            return support::run(&config);
        }
        "boot and print pid" => {
            let dir = RunDir::new()?;
            let mut vm = support::start(&dir, &support::script("sleep infinity"));
            println!("{}", vm.pid());
            vm.wait_timeout(PATIENCE)?;
        }
        "attach" => attach_terminal(args[0].as_ref())?,
        "qemu" => println!("{}", Qemu::obtain(QemuNeeds::Basic)?),
        "oldest qemu" => println!("{}", Qemu::oldest()?),
        "doctor" => {
            checks().iter().for_each(|check| println!("{}: {:?}", check.name, check.health));
            preflight(QemuNeeds::VfioUser, &[])?;
        }
        _ => panic!("there is no role {role:?}"),
    }
    Ok(0)
}
