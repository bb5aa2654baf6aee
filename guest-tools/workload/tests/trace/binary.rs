//! blktrace's binary files, written here with the literal numbers of `blktrace_api.h`.

use std::io::{Cursor, Read};

use flashrig_workload::trace::{Op, Options, Trace};

use crate::public::{means, requests};
use crate::{Plain, gzip, packed, read, refused, warnings};

const QUEUE: u64 = 0x0010_0001;
const ISSUE: u64 = 0x0040_0007;
const COMPLETE: u64 = 0x0080_0008;
const READ: u64 = 0x0001_0000;
const WRITE: u64 = 0x0002_0000;

#[derive(Clone, Copy)]
pub(crate) struct Form {
    version: u64,
    is_big_endian: bool,
}

pub(crate) const FORMS: [Form; 4] = [
    Form { version: 7, is_big_endian: false },
    Form { version: 7, is_big_endian: true },
    Form { version: 8, is_big_endian: false },
    Form { version: 8, is_big_endian: true },
];

impl Form {
    fn event(self, action: u64, (nanos, _, offset, bytes): Plain, payload: &[u8]) -> Vec<u8> {
        let (magic, time) = (0x6561_7400 + self.version, 77_000_000_000 + nanos);
        let (pid, device, cpu, error) = ((300, 4), (8 << 20, 4), (1, 4), (0, 2));
        let mut fields = vec![(magic, 4), (1, 4), (time, 8), (offset / 512, 8), (bytes, 4)];
        fields.extend(if self.version == 7 { [(action, 4), pid] } else { [pid, (action, 8)] });
        fields.extend([device, cpu, error, (payload.len() as u64, 2)]);
        fields.extend(if self.version == 7 { &[][..] } else { &[(0, 4), (0, 8)] });
        let encode = |(value, size): (u64, usize)| match self.is_big_endian {
            true => value.to_be_bytes()[8 - size..].to_vec(),
            false => value.to_le_bytes()[..size].to_vec(),
        };
        fields.into_iter().flat_map(encode).chain(payload.iter().copied()).collect()
    }

    fn stages(self, stages: &[u64], requests: &[Plain]) -> Vec<u8> {
        let events = requests.iter().flat_map(|&request| {
            let direction = if request.1 == Op::Read { READ } else { WRITE };
            stages.iter().flat_map(move |stage| self.event(stage | direction, request, b""))
        });
        events.collect()
    }

    /// With all that a real file has around its requests.
    pub(crate) fn file(self, requests: &[Plain]) -> Vec<u8> {
        let none = (0, Op::Read, 0, 0);
        // A note's number 1, the time of day, is also that of a queued request.
        let mut file =
            [self.event(0x0400_0001, none, &[7; 8]), self.event(0x0400_0000, none, &[b'p'; 16])]
                .concat();
        for &request in requests {
            let direction = if request.1 == Op::Read { READ } else { WRITE };
            file.extend(self.event(0x0010_000f | direction, request, &[1; 16]));
            // The payload of this one names its control group.
            file.extend(self.event(QUEUE | 0x100 | direction, request, &[2; 8]));
            file.extend(self.event(0x0400_0002, none, b"a message"));
            file.extend(self.stages(&[0x0010_0004, ISSUE, COMPLETE], &[request]));
        }
        file
    }
}

#[test]
fn both_versions_read_in_both_byte_orders() {
    let meant = requests(2000);
    for form in FORMS {
        means(form.file(&meant), &meant);
        means(gzip(&form.file(&meant[..9])), &meant[..9]);
    }
}

#[test]
fn the_earliest_stage_that_was_traced_counts() {
    let (meant, form) = (requests(9), FORMS[0]);
    for (stages, is_warned) in [(&[ISSUE, COMPLETE][..], false), (&[COMPLETE], true)] {
        let file = form.stages(stages, &meant);
        means(&file, &meant);
        assert_eq!(warnings(file).contains("only completions"), is_warned);
    }
}

#[test]
fn categories_are_operations() {
    let (range, none) = ((0, Op::Read, 4096, 512), (0, Op::Read, 0, 0));
    let events = [
        (0x0006_0000, none),
        (0x8006_0000, range),
        (0x2002_0000, range),
        (0x40_0002_0000, range),
        (0x0201_0000, range),
    ];
    let file = events.map(|(categories, range)| FORMS[2].event(QUEUE | categories, range, b""));
    let mut trace = Trace::new("t", Cursor::new(file.concat()), &Options::default()).unwrap();
    let found = Vec::from_iter(trace.by_ref().flatten().map(|r| (r.op, r.fua, r.flushes_first)));
    let plain = |op| (op, false, false);
    assert_eq!(
        found,
        [plain(Op::Flush), (Op::Write, true, true), plain(Op::Trim), plain(Op::Zeroes)]
    );
    assert_eq!((trace.facts().skipped.count, trace.facts().skipped.first_line), (1, 5));
}

#[test]
fn the_cpus_are_merged_from_files_an_archive_or_one_stream() {
    let (meant, form) = (requests(140_000), FORMS[0]);
    let cpus = |meant: &[Plain]| {
        let share = |first| Vec::from_iter(meant.iter().copied().skip(first).step_by(2));
        // One CPU is idle, and one takes only interrupts.
        let [even, odd] = [0, 1].map(|first| form.stages(&[QUEUE], &share(first)));
        [Vec::new(), form.stages(&[COMPLETE], &meant[..9]), odd, even]
    };
    let files = cpus(&meant).map(|file| ("t".into(), Box::new(Cursor::new(file)) as Box<dyn Read>));
    let trace = Trace::from_files(files.into(), None, &Options::default()).unwrap();
    assert!(trace.flatten().map(|r| (r.time.0, r.op, r.offset, r.bytes)).eq(meant.iter().copied()));

    let (meant, cpus) = (&meant[..100], cpus(&meant[..100]));
    means(cpus.concat(), meant);
    let names = [0, 1, 2, 3].map(|cpu| format!("run/sda.blktrace.{cpu}"));
    let mut members =
        Vec::from_iter(names.iter().map(String::as_str).zip(cpus.iter().map(|it| &it[..])));
    means(gzip(&packed::tar(&members)), meant);
    members.insert(2, ("run/sdb.blktrace.0", &cpus[2]));
    refused(packed::tar(&members), "--member run/sda.blktrace.1");
    assert_eq!(packed::member(packed::tar(&members), "run/sda.blktrace.1").as_deref(), Ok(meant));
}

#[test]
fn damage_is_named_with_its_event() {
    let mut file = FORMS[0].stages(&[QUEUE], &requests(5000));
    refused(&file[..file.len() - 1], "event 5000: the file ends within it");
    file[48 * 4500 + 2] = 0;
    refused(&file, "event 4501: it lacks blktrace's magic number");
    file[0] = 6;
    assert!(read(file).unwrap_err().contains("version 6"));
}
