//! `flashrig doctor`.

use flashrig_images::{Check, Health};

use crate::exit::Outcome;
use crate::output;
use crate::run::gdb;

pub(crate) fn report() -> Outcome {
    let mut checks = flashrig_images::checks();
    checks.push(match gdb::version() {
        Some(detail) => Check { name: "gdb", health: Health::Ok, detail, mend: None },
        None => Check {
            name: "gdb",
            health: Health::Warning,
            detail: "not on PATH; only `run --gdb` needs it".into(),
            mend: Some("sudo apt install gdb".into()),
        },
    });
    let mut text = String::new();
    for Check { name, health, detail, mend } in &checks {
        let verdict = match health {
            Health::Ok => "ok",
            Health::Warning => "warning",
            Health::Missing => "missing",
        };
        text += &format!("{verdict:<9}{name:<16}{detail}\n");
        text.extend(mend.iter().map(|mend| format!("{:<25}-> {mend}\n", "")));
    }
    output::print(&text)?;
    Ok(checks.iter().any(|check| check.health == Health::Missing).into())
}
