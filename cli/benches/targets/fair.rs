//! The fair scheduler alone, with no device.

use std::time::Duration;

use flashrig_fair::Discipline;
use flashrig_fair::scaling::requests_per_second;

use crate::{judge, median, show};

/// The two variants take turns on two threads.
pub(crate) fn scheduling() {
    let millions =
        |discipline| requests_per_second(discipline, 2, Duration::from_millis(500)).unwrap() / 1e6;
    let rounds = [(); 7].map(|()| [Discipline::Fair, Discipline::Locked].map(millions));
    judge("MQFQ on two threads, million requests a second", median(rounds.map(|it| it[0])), 3.1..);
    show("the same under one lock", median(rounds.map(|it| it[1])));
    judge("MQFQ over that", median(rounds.map(|it| it[0] / it[1])), 1.0..);
}
