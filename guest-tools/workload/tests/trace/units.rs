//! A format's units are held against its values, and the options that an error names mend it.

use std::io::Cursor;

use flashrig_workload::trace::{Op, Options};

use crate::public::{Format, MSR, bare, means, requests};
use crate::{Plain, read, read_with, warnings};

fn faster(requests: Vec<Plain>, factor: u64) -> Vec<Plain> {
    requests.into_iter().map(|it| (it.0 / factor, it.1, it.2, it.3)).collect()
}

/// The text is refused, and reads right with exactly the options that the error names. `truth` has
/// its units of time, address and size.
#[track_caller]
fn asks(text: String, truth: [&str; 3], meant: &[Plain]) {
    let Err(error) = read(&text) else { panic!("it was read:\n{}", &text[..200]) };
    let named = |option, unit| if error.contains(option) { unit } else { "" };
    let mut options = Options::default();
    options.time_unit = named("--time-unit", truth[0]).parse().ok();
    options.address_unit = named("--address-unit", truth[1]).parse().ok();
    options.size_unit = named("--size-unit", truth[2]).parse().ok();
    let found = read_with(Cursor::new(text), options).map(|read| read.0);
    assert!(found.as_deref() == Ok(meant), "{error}\n{:?}", found.map(|all| all[1]));
}

#[test]
fn dates_in_another_unit_are_read_as_what_they_are() {
    let meant = requests(12);
    for format in [
        Format { row: "{unix us},hm,1,{Read},{offset},{bytes},9", ..MSR },
        bare("{unix us},hm,1,{Read},{offset},{bytes},9"),
        bare("{unix ns},hm,1,{Read},{offset},{bytes},9"),
        bare("{unix s},hm,1,{Read},{offset},{bytes},9"),
        bare("{unix s.9},hm,1,{Read},{offset},{bytes},9"),
        bare("3,{R},{offset},{bytes},{unix ns}"),
        bare("{unix ms},{sector},{sectors},{writes},1063"),
        bare("{unix s} 0 {sector} {sectors} {reads}"),
        bare("{filetime} 0 {sector} {sectors} {reads}"),
    ] {
        means(format.text(&meant), &meant);
        assert!(warnings(format.text(&meant)).contains("dates of"), "{}", format.row);
    }
}

#[test]
fn nanoseconds_that_pass_through_the_range_of_dates_stay_nanoseconds() {
    let meant = faster(requests(100), 50_000);
    let later = Vec::from_iter(meant.iter().map(|it| (it.0 + 1_600_000_000, it.1, it.2, it.3)));
    let text = bare("{ns} 4 {sector} {sectors} {reads}").text(&later);
    means(&text, &meant);
    assert_eq!(warnings(text), "");
}

#[test]
fn times_with_two_readings_are_asked_for() {
    let meant = requests(12);
    let named =
        Format { header: "time_ms,op,lba,sectors", row: "{unix us},{R},{sector},{sectors}" };
    for (format, unit) in [
        (bare("{unix us} 0 {sector} {sectors} {reads}"), "us"),
        (bare("{unix ms},hm,1,{Read},{offset},{bytes},9"), "ms"),
        (bare("{s.6},hm,1,{Read},{offset},{bytes},9"), "s"),
        (bare("3,{R},{offset},{bytes},{ns}"), "ns"),
        (bare("3,{sector},{bytes},{R},{us}"), "us"),
        (named, "us"),
    ] {
        let meant =
            if format.row.starts_with("{s.6}") { &faster(meant.clone(), 4) } else { &meant };
        asks(format.text(meant), [unit, "", ""], meant);
    }
    // A spreadsheet has dropped the last zeroes of nine decimals.
    let meant = faster(meant, 512);
    asks(
        bare("{s.9} 0 {sector} {sectors} {reads}").text(&meant).replace("00 0 ", " 0 "),
        ["s", "", ""],
        &meant,
    );
}

#[test]
fn msrs_ticks_from_the_start_get_a_warning() {
    assert!(warnings("0,hm,1,Read,0,512,9\n90,hm,1,Read,0,512,9\n").contains("--time-unit"));
}

#[test]
fn addresses_and_sizes_that_belie_their_format_are_asked_for() {
    for count in [12, 500] {
        let meant = requests(count);
        let lba = Format { header: "time_us,op,lba,size", row: "{us},{R},{offset},{bytes}" };
        let offset =
            Format { header: "time_us,op,offset_bytes,size", row: "{us},{R},{offset},{sectors}" };
        for (format, address, size) in [
            (bare("{filetime},hm,1,{Read},{sector},{sectors},9"), "sector", "sector"),
            (bare("{filetime},hm,1,{Read},{sector},{bytes},9"), "sector", "byte"),
            (bare("3,{R},{offset},{sectors},{unix us}"), "byte", "sector"),
            (bare("{unix s},{offset},{sectors},{writes},1063"), "byte", "sector"),
            (bare("{unix s},{offset},{bytes},{writes},1063"), "byte", "byte"),
            (bare("3,{sector},{sectors},{R},{s.6}"), "sector", "sector"),
            (bare("3,{offset},{bytes},{R},{s.6}"), "byte", "byte"),
            (bare("{ns} 0 {sector} {bytes} {reads}"), "sector", "byte"),
            (bare("{ns} 0 {offset} {sectors} {reads}"), "byte", "sector"),
            (lba, "byte", "byte"),
            (offset, "byte", "sector"),
        ] {
            asks(format.text(&meant), ["", address, size], &meant);
        }
    }
}

#[test]
fn sizes_that_suit_both_units_are_asked_for() {
    let meant = Vec::from_iter((0..50).map(|n| (n * 1000, Op::Write, n << 20, 1 << 20)));
    asks(bare("{ns} 0 {sector} {sectors} {reads}").text(&meant), ["", "sector", "sector"], &meant);
    asks(bare("{ns} 0 {sector} {bytes} {reads}").text(&meant), ["", "sector", "byte"], &meant);
}

#[test]
fn a_stride_of_whole_mebibytes_is_no_sign_of_bytes() {
    let meant = Vec::from_iter((0..50).map(|n| (n * 1000, Op::Write, n << 20, 4096)));
    means(bare("{ns} 0 {sector} {sectors} {reads}").text(&meant), &meant);
}

#[test]
fn femus_blocks_of_4_kib_are_asked_for() {
    let meant = Vec::from_iter((0..50).map(|n| (n * 1000, Op::Write, n * 4096, 4096)));
    let rows = String::from_iter((0..50).map(|n| format!("{},0x01,{n},1\n", n * 1000)));
    asks(format!("t_submit_ns,opcode,slba,nlb\n{rows}"), ["", "4KiB", ""], &meant);
    assert!(warnings("t_submit_ns,opcode,slba,nlb\n0,2,64,32\n").contains("--address-unit 4KiB"));
}
