//! Traces as people save them, against the requests that they mean.

mod binary;
mod fuzz;
mod packed;
mod public;
mod units;

use std::io::{Cursor, Read, Write};

use flashrig_workload::trace::{Facts, Op, Options, Trace};
use flate2::write::GzEncoder;

/// Nanoseconds, operation, offset and bytes.
type Plain = (u64, Op, u64, u64);

const MEANT: [Plain; 3] =
    [(0, Op::Write, 8192, 4096), (1500, Op::Read, 512, 8192), (2_000_000, Op::Read, 1 << 40, 512)];
const FIVE: &str = "100 0 16 8 0\n1600 0 1 16 1\n2000100 0 2147483648 1 1\n";
const CSV: &str = "time_us,op,offset_bytes,size_bytes\n\
                   0,write,8192,4096\n1.5,read,512,8192\n2000,read,1099511627776,512\n";

fn read_with(input: impl Read + 'static, options: Options) -> Result<(Vec<Plain>, Facts), String> {
    let mut trace = Trace::new("t", input, &options).map_err(|error| error.to_string())?;
    let plain = trace.by_ref().map(|request| request.map(|r| (r.time.0, r.op, r.offset, r.bytes)));
    let requests = plain.collect::<Result<_, _>>().map_err(|error| error.to_string())?;
    Ok((requests, trace.facts()))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<(Vec<Plain>, Facts), String> {
    read_with(Cursor::new(bytes.as_ref().to_vec()), Options::default())
}

#[track_caller]
fn means_the_same(bytes: impl AsRef<[u8]>) {
    let text = String::from_utf8_lossy(bytes.as_ref()).into_owned();
    assert_eq!(read(bytes).map(|read| read.0), Ok(MEANT.into()), "\n{text}");
}

#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, words: &str) {
    let error = read(bytes).expect_err(words);
    assert!(error.contains(words), "{error}");
}

fn warnings(bytes: impl AsRef<[u8]>) -> String {
    let input = Cursor::new(bytes.as_ref().to_vec());
    let mut trace = Trace::new("t", input, &Options::default()).unwrap();
    trace.by_ref().try_for_each(|request| request.map(drop)).unwrap();
    trace.warnings().join("\n")
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const FORMATS: [&str; 13] = [
    FIVE,
    CSV,
    "0.0001 0 16 8 0\n0.0016 0 1 16 1\n2.0001 0 2147483648 1 1\n",
    "arrival_time device lba size type\n100 0 16 8 0\n1600 0 1 16 1\n2000100 0 2147483648 1 1\n",
    "# time (us) dev sector size op\n0 0 16 8 0\n1.5 0 1 16 1\n2000 0 2147483648 1 1 # far\n",
    "128166372003061629,hm,1,Write,8192,4096,9\n128166372003061644,hm,1,Read,512,8192,9\n\
     128166372003081629,hm,1,Read,1099511627776,512,9\n",
    "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n\
     1,hm,1,Write,8192,4096,9\n16,hm,1,Read,512,8192,9\n20001,hm,1,Read,1099511627776,512,9\n",
    "sectors,note,LBA,RW,Time [ns]\n8,\"a, \"\"b\"\"\",16,WS,1700000000000000001\n\
     16,,1,RA,1700000000000001501\n1,it's,0x80000000,R,1700000000002000001\n",
    "version,time_s,op,size,lbn\n7,1700000000.000000001,2a,4096,16\n\
     7,1700000000.000001501,28,8192,1\n7,1700000000.002000001,0x88,512,2147483648\n",
    "Time (ms);Opcode;Offset (bytes);Length\n0;42;8192;4096\n0,0015;40;512;8192\n;;;\n\
     2,000;136;1099511627776;512\n",
    "Start LBA\tIO size\tis_write\tArrival time (s)\n16\t8\t1\t0\n1\t16\t0\t1,5e-6\n2147483648\t1\t0\t0,002\n",
    "fio version 3 iolog\n3 /a b add\n9 /a b open\n10 /a b write 8192 4096\n11.5 /a b read 512 8192\n\
     2010 /a b read 1099511627776 512\n2011 /a b close\n",
    "Input file x.blktrace.0 added\n\
     259,0 0 1 0.000000000 7 Q WS 16 + 8 [a b]\n259,0 0 2 0.000000100 7 D WS 16 + 8 [a b]\n\
     259,0 0 0 0.000000200 0 m N a message\n259,0 0 3 0.000001500 7 Q RA 1 + 16 [fio]\n\
     259,0 0 4 0.000001600 7 UT N [fio] 1\n259,0 0 5 0.002000000 7 Q R 2147483648 + 1 [fio]\n\
     CPU0 (nvme0n1):\n Reads Queued: 2, 8KiB\t Writes Queued: 1, 4KiB\n\nSkips: 0 forward (0 - 0.0%)\n",
];

#[test]
fn every_format_reads_the_same_however_it_is_saved() {
    for text in FORMATS {
        means_the_same(text);
        means_the_same(text.trim_end());
        means_the_same(text.to_uppercase());
        means_the_same(text.replace('\n', "\r"));
        means_the_same(text.replace('\n', " \n\n"));
        means_the_same(format!(
            "My trace, run 3\nTPC-C 2019 16\n\n# the time, op, lba and size\n{text}# end\n"
        ));
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        means_the_same(&windows);
        for text in [text, &windows] {
            means_the_same(Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes)));
            means_the_same(gzip(&Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))));
        }
        let (first, second) = text.as_bytes().split_at(20);
        means_the_same([gzip(first), gzip(second)].concat());
    }
    for separator in [",", ";", "\t", " ", " , ", "|", " \t "] {
        means_the_same(FIVE.replace(' ', separator));
        means_the_same(CSV.replace(',', separator));
    }
    let quoted = CSV.lines().map(|line| format!("\"{}\",\n", line.replace(',', "\",\"")));
    means_the_same(String::from_iter(quoted).replace("1.5", "1,5"));
    means_the_same([b"Time (\xb5s)", &CSV.as_bytes()[7..]].concat());
    means_the_same(CSV.replace("\n2000", "\n\u{feff}time_us,op,offset_bytes,size_bytes\n2000"));
}

#[test]
fn a_bad_line_is_named_wherever_it_is() {
    for bad in [
        "5 0 16 8",
        "5 0 16 8 1 9",
        "x 0 16 8 1",
        "5 0 -16 8 1",
        "5 0 16 8.5 1",
        "5 0 16 8 7",
        "5 x 16 8 1",
        "5 x y z 1",
    ] {
        refused(format!("{bad}\n{FIVE}"), "line 1:");
        refused(format!("{FIVE}\r\n{bad}"), "line 5:");
        refused(format!("{}{bad}\n{FIVE}", FIVE.replace('\n', "\r\n").repeat(9000)), "line 27001:");
    }
    for text in FORMATS {
        refused(format!("{text}oops\n"), &format!("line {}:", text.lines().count() + 1));
    }
    refused(format!("{CSV}1,5,read,0,512"), "line 5: \"1,5,read,0,512\" has 5 fields, not 4");
    refused(format!("{CSV}#VALUE!,read,0,512"), "line 5: the time");
    refused(format!("{CSV}1,fetch,0,512"), "the operation \"fetch\"");
    refused(format!("{CSV}1,1,0,512"), "the operation \"1\"");
    refused(format!("{CSV}1,read,\"4,000\",512"), "the address");
    refused(format!("{CSV}\"3,000\",read,0,512"), "the time");
    refused(format!("{CSV}1,read,0,9999999999"), "1 GiB");
    refused(format!("{CSV}1e18,read,0,512"), "100 years");
    refused(format!("{FIVE}1 0 18446744073709551615 8 1"), "too large");
    refused(
        "time,op,size\n1,r,512\n",
        "line 1: the header \"time,op,size\" has no column named offset",
    );
    refused("time_us,op,lba,lba,size\n1,r,0,8,8\n", "same name");
    refused("8,0 0 1 0.0 7 Q R 16 +\n", "line 1:");
    refused("fio version 4 iolog\n", "version \"4\"");
    refused("time_us,op,offset_bytes,size_bytes,version\n0,read,0,512,2\n", "newer flashrig");
}

#[test]
fn what_is_no_trace_is_refused() {
    refused("", "empty");
    refused("\n# nothing\n", "empty");
    refused(gzip(b""), "empty");
    refused("time_us,op,lba,size\n", "no request");
    refused("Dear diary,\ntoday\n", "no known format");
    refused(b"\x7fELF\x02\x01\x01\0", "binary");
    let whole = gzip(FIVE.repeat(9000).as_bytes());
    refused(&whole[..whole.len() - 9], "cut short");
    for (byte, words) in [(0, "binary"), (b'1', "line 1: it is longer"), (b'\n', "empty")] {
        let error = read_with(std::io::repeat(byte), Options::default()).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn open_units_are_asked_for() {
    let text = "time,op,offset,size\n0,0,16,1024\n2,1,1,512\n";
    refused(text, "--time-unit s|ms|us|ns and --address-unit sector|byte and --op-1 read|write");
    refused("time,device,offset,size,op\n0,0,8,4096,1\n", "--address-unit");
    let mut options = Options::default();
    (options.time_unit, options.one_is_read) = ("ms".parse().ok(), Some(false));
    options.address_unit = "sector".parse().ok();
    assert!(read_with(text.as_bytes(), options).unwrap_err().contains("--size-unit"));
    options.size_unit = "byte".parse().ok();
    let meant = [(0, Op::Read, 8192, 1024), (2_000_000, Op::Write, 512, 512)];
    assert_eq!(read_with(text.as_bytes(), options).unwrap().0, meant);
}

#[test]
fn odd_requests_are_counted() {
    let (requests, facts) =
        read("Title\n50 0 0 8 1\n90 1 0 0 1\n70 2 0 8 1\n20 2 8 8 0\n").unwrap();
    assert_eq!(
        requests,
        [(0, Op::Read, 0, 4096), (20, Op::Read, 0, 4096), (20, Op::Write, 4096, 4096)]
    );
    let tallies = [facts.titles, facts.skipped, facts.backwards];
    assert_eq!(tallies.map(|tally| (tally.count, tally.first_line)), [(1, 1), (1, 3), (1, 5)]);
    assert_eq!((facts.requests, facts.devices), (3, 2));
}

#[test]
fn a_device_keeps_its_number_when_it_is_saved_as_a_float() {
    let text = "0 3.0 0 8 1\n5 0.0 0 8 1\n9 1.2e1 0 8 1\n";
    let trace = Trace::new("t", Cursor::new(text), &Options::default()).unwrap();
    assert_eq!(Vec::from_iter(trace.map(|request| request.unwrap().device)), [3, 0, 12]);
}

#[test]
fn blkparse_has_flushes_fua_and_discards_in_either_event() {
    for kind in ["Q", "D"] {
        let rests =
            ["FWS [a]", "FWFS 8 + 8 [a]", "DS 0 + 64 [a]", "FN 0 + 0 [a]", "R 36 (12 00) [a]"];
        let lines =
            rests.map(|rest| format!("8,0 0 1 0.0 7 {kind} {rest}\n8,0 0 1 0.0 7 C {rest}\n"));
        let mut trace = Trace::new("t", Cursor::new(lines.concat()), &Options::default()).unwrap();
        let requests = trace.by_ref().flatten().map(|r| (r.op, r.bytes, r.fua, r.flushes_first));
        let flush = (Op::Flush, 0, false, false);
        let meant = [flush, (Op::Write, 4096, true, true), (Op::Trim, 32768, false, false), flush];
        assert_eq!(Vec::from_iter(requests), meant);
        assert_eq!(trace.facts().skipped.count, 1);
    }
}

#[test]
fn waits_are_the_times_of_an_old_iolog() {
    let log = "fio version 2 iolog\nf add\nf trim 0 512\nf wait 300 0\nf sync 0 0\nf close\n";
    assert_eq!(read(log).unwrap().0, [(0, Op::Trim, 0, 512), (300_000, Op::Flush, 0, 0)]);
}
