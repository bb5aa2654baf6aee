//! No file, however it is damaged, makes the reader or the replay panic, hang or fail a command.

use std::io::Cursor;

use flashrig_drive::{Driver, Shape, VirtualClock};
use flashrig_firmware::{Firmware, Profile};
use flashrig_fuzz::{Rng, mutate, mutate_text, pick};
use flashrig_workload::trace::{Options, Trace};
use flashrig_workload::{Error, Pace, Replay};

use crate::{FORMATS, binary, gzip, packed, public};

/// Returns whether the file got past the first checks.
fn play(random: &mut Rng, bytes: Vec<u8>, options: Options) -> bool {
    let Ok(trace) = Trace::new("t", Cursor::new(bytes), &options) else { return false };
    let requests = Vec::from_iter(trace.take(5000));
    let last = requests.len().saturating_sub(8);

    let firmware = Firmware::new(&Profile::default(), "test", false).unwrap();
    let mut drives = [Driver::in_virtual_time(firmware, Shape::new(4, 128 << 10)).unwrap()];
    let mut replay = Replay::default();
    (replay.data_seed, replay.keeps_timeline) = (None, true);
    replay.pace = pick(random, &[Pace::Open(1.0), Pace::Closed(2)]);
    match replay.run(requests.into_iter().skip(last), &mut drives, &mut VirtualClock::default()) {
        Ok((report, _)) => assert_eq!(report.errors, 0),
        Err(error) => assert!(matches!(error, Error::Invalid(_)), "{error}"),
    }
    true
}

#[test]
fn fuzz_traces() {
    const WORDS: [&str; 16] = [
        "read", "trim", "sync", "wait", "flush", "zeroes", "FWFS", "D", "Q", "e", "s", "ns", "lba",
        "size", "device", "version",
    ];
    const OTHERS: [&str; 4] = [
        "time_us,op,offset_bytes,size_bytes,fua,queue,version\n0.5,write,0,512,1,1,1\n",
        "8,0 0 1 0.5 7 D FWFS 8 + 8 [a]\n8,0 0 2 0.7 7 D R 36 (12 00) [a]\n",
        "fio version 2 iolog\nf add\nf trim 0 512\nf wait 300 0\nf sync 0 0\nf close\n",
        "time_ms,opcode,lba,sectors\n1,0x28,8,8\n2,35,0,0\n3,12,0,1\n4,2a,8,8\n",
    ];
    let public = public::FORMATS.map(|format| format.text(&public::requests(6)));
    let public = public.each_ref().map(String::as_str);
    flashrig_fuzz::run(2000, |random| {
        let formats: &[&str] = match random.u8(..4) {
            0 => &OTHERS,
            1 => &FORMATS,
            _ => &public,
        };
        let sound = pick(random, formats).as_bytes();
        let mut bytes = Vec::from(sound);
        mutate_text(random, &mut bytes, &WORDS);
        // Past the lines that decide on the format.
        if random.u8(..32) == 0 {
            let line = sound.split_inclusive(|&byte| byte == b'\n').nth(1).unwrap();
            let start = sound.split_inclusive(|&byte| byte == b'\n').next().unwrap();
            bytes = [start, &line.repeat(4100), &bytes[start.len().min(bytes.len())..]].concat();
        }
        if random.u8(..8) == 0 {
            let wide = [0xff, 0xfe].into_iter().chain(bytes.iter().flat_map(|&byte| [byte, 0]));
            bytes = if random.bool() { gzip(&bytes) } else { wide.collect() };
            if random.bool() {
                mutate(random, &mut bytes);
            }
        }
        let mut options = Options::default();
        if random.u8(..4) == 0 {
            options.time_unit = pick(random, &["s", "ns", ""]).parse().ok();
            options.address_unit = pick(random, &["sector", "byte", ""]).parse().ok();
            options.size_unit = pick(random, &["sector", "byte", ""]).parse().ok();
        }
        play(random, bytes, options)
    });
}

#[test]
fn fuzz_binary_and_packed_traces() {
    let requests = public::requests(6);
    let events = binary::FORMS.map(|form| form.file(&requests));
    let text = public::FORMATS[0].text(&requests).into_bytes();
    let long_name = "a/".repeat(80) + "trace";
    let archives = [
        packed::tar(&[("README", b"a trace"), (&long_name, &text), ("sizes", b"0,512\n")]),
        packed::tar(&[("a.blktrace.0", &events[0]), ("a.blktrace.1", &gzip(&events[0]))]),
        packed::tar(&[("inner.tgz", &gzip(&packed::tar(&[("trace", &text)])))]),
    ];
    let compressed = packed::PACKERS.map(|(_, pack)| [pack(&text), pack(&archives[0])].to_vec());
    let sound = [&events[..], &events, &archives, &compressed.concat()].concat();
    flashrig_fuzz::run(1000, |random| {
        let mut bytes = sound[random.usize(..sound.len())].clone();
        match random.u8(..8) {
            0 => bytes.truncate(random.usize(..bytes.len())),
            1 => bytes.extend(&sound[random.usize(..sound.len())]),
            _ => mutate(random, &mut bytes),
        }
        play(random, bytes, Options::default())
    });
}
