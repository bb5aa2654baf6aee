//! Boots real guests, one at a time. The first run fills the cache.
//!
//! A guest uses the standard streams and the environment of the process that starts it. To test
//! those, this program runs itself as a launcher, which is why it has its own `main`.

mod failures;
mod host;
mod launcher;
mod machine;
mod mirror;
mod streams;
mod support;

use libtest_mimic::{Arguments, Trial};
use std::process::ExitCode;

macro_rules! trials {
    ($($test:path),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        })),*]
    };
}

fn main() -> ExitCode {
    if let Some(status) = launcher::run_if_asked() {
        return status;
    }
    let trials = trials![
        machine::the_guest_has_what_was_configured,
        machine::the_clock_is_slowed_and_stands_still_in_a_pause,
        machine::the_storage_daemon_runs,
        streams::arguments_streams_and_status_pass_exactly,
        streams::a_closed_stdout_ends_the_command,
        streams::a_terminal_gets_a_shell_and_is_restored,
        streams::long::a_terminal_attaches_to_the_shell_on_a_socket,
        failures::a_panic_is_reported,
        failures::a_missing_device_is_named,
        failures::long::a_failed_set_up_line_is_quoted,
        failures::a_boot_is_bounded,
        failures::a_complaint_from_qemu_is_passed_on,
        failures::qemu_dies_with_a_killed_launcher,
        host::a_filled_cache_needs_no_tools,
        host::a_missing_tool_is_named_before_any_build,
        host::an_old_qemu_is_passed_over_or_refused,
        mirror::apts_proxy_is_used_and_an_unsigned_mirror_is_refused,
        mirror::long::a_host_without_debians_keys_verifies_the_mirror,
    ];
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    libtest_mimic::run(&arguments, trials).exit_code()
}
