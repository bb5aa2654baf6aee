//! `flashrig completions` and `flashrig man`, which are made from the command line's own help.

use std::fs;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::exit::{Outcome, wrong_input};
use crate::{Command, output};

pub(crate) fn completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "flashrig", &mut script);
    output::print_bytes(&script).map(|()| 0)
}

pub(crate) fn man(dir: &Path) -> Outcome {
    let written =
        fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Command::command(), dir));
    written
        .map(|()| 0)
        .map_err(|cause| wrong_input(format!("cannot write to {}: {cause}", dir.display())))
}
