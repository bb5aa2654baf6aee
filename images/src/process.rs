//! Child processes that cannot outlive us.

#![allow(unsafe_code)] // Hooks between fork and exec.

use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// Has the kernel kill the command's process when its parent ends, even by `SIGKILL`.
///
/// The parent is the *thread* that spawns it, so spawn from one that outlives the child.
pub fn die_with_parent(command: &mut Command) -> &mut Command {
    let parent = getpid();
    let hook = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have ended before the request took effect.
        if getppid() == Some(parent) { Ok(()) } else { Err(Errno::SRCH.into()) }
    };
    // SAFETY: the hook only makes system calls; it neither allocates nor takes a lock.
    unsafe { command.pre_exec(hook) }
}

/// Passes `fds` to the command under their present numbers. Dropping the command closes them here.
pub(crate) fn inherit(command: &mut Command, fds: Vec<OwnedFd>) {
    let hook = move || Ok(fds.iter().try_for_each(|fd| fcntl_setfd(fd, FdFlags::empty()))?);
    // SAFETY: the hook only makes system calls; it neither allocates nor takes a lock.
    unsafe { command.pre_exec(hook) };
}

/// A process group that is killed whole when this value is dropped or our process ends.
///
/// The parent-death signal is not inherited, so it would miss a build's grandchildren. Instead the
/// group's leader waits on a pipe that only we hold open.
pub(crate) struct Group {
    leader: Child,
}

impl Group {
    pub(crate) fn new() -> io::Result<Self> {
        let leader = Command::new("/bin/sh")
            .args(["-c", "read -r _; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { leader })
    }

    pub(crate) fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        command.process_group(self.leader.id().cast_signed()).spawn()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // Waiting closes the leader's stdin first.
        let _ = self.leader.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;
    use std::os::unix::process::ExitStatusExt;

    #[test]
    fn a_child_dies_with_the_thread_that_spawned_it() {
        let spawn = || die_with_parent(Command::new("sleep").arg("20")).spawn().unwrap();
        let mut child = std::thread::spawn(spawn).join().unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(9));
    }

    #[test]
    fn a_group_takes_its_grandchildren_along() {
        let group = Group::new().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", "(sleep 20; echo survived) &"]).stdout(Stdio::piped());
        let mut child = group.spawn(&mut command).unwrap();
        child.wait().unwrap();
        drop(group);
        let mut output = String::new();
        child.stdout.take().unwrap().read_to_string(&mut output).unwrap();
        assert_eq!(output, "");
    }
}
