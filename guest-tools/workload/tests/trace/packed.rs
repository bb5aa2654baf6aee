//! Traces that are compressed or archived.

use std::io::{Cursor, Write};

use flashrig_workload::trace::{Options, Trace};
use lzma_rust2::{XzOptions, XzWriter};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::public::{MSR, means, requests};
use crate::{Plain, gzip, read, refused, warnings};

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

type Packer = fn(&[u8]) -> Vec<u8>;

pub(crate) const PACKERS: [(&str, Packer); 4] =
    [("gzip", gzip), ("bzip2", bzip2), ("xz", xz), ("zstd", zstd)];

pub(crate) fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, name, *bytes).unwrap();
    }
    builder.into_inner().unwrap()
}

pub(crate) fn member(archive: Vec<u8>, name: &str) -> Result<Vec<Plain>, String> {
    let files = vec![("t".into(), Box::new(Cursor::new(archive)) as _)];
    let trace = Trace::from_files(files, Some(name), &Options::default());
    let plain =
        |trace: Trace| trace.map(|it| it.map(|r| (r.time.0, r.op, r.offset, r.bytes))).collect();
    trace.and_then(plain).map_err(|error| error.to_string())
}

#[test]
fn every_stream_of_a_file_is_read() {
    let meant = requests(300);
    let text = MSR.text(&meant).into_bytes();
    for (_, pack) in PACKERS {
        means(pack(&text), &meant);
        means([&text[..100], &[], &text[100..]].map(pack).concat(), &meant);
        means(pack(&tar(&[("a.csv", &pack(&text))])), &meant);
    }
    let skipped = b"\x50\x2a\x4d\x18\x04\0\0\0size".to_vec();
    let frames = [&text[..100], &text[100..]].map(|part| [skipped.clone(), zstd(part)].concat());
    means(frames.concat(), &meant);
    means([xz(&text[..100]), vec![0; 8], xz(&text[100..])].concat(), &meant);
}

#[test]
fn no_cut_or_damaged_file_passes_for_a_shorter_trace() {
    let meant = requests(12);
    let text = MSR.text(&meant).into_bytes();
    // The first stream ends with a line, so that it would be a good trace by itself.
    let (first, second) = text.split_at(MSR.text(&meant[..6]).len());
    for (name, pack) in PACKERS {
        let (whole, between) = ([first, second].map(pack).concat(), pack(first).len());
        for end in (8..whole.len()).filter(|end| *end != between) {
            refused(&whole[..end], &format!("the {name} data is cut short"));
        }
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 4;
            assert!(read(damaged).ok().is_none_or(|read| read.0 == meant), "{name}, byte {at}");
        }
    }
    let archive = tar(&[("a.csv", &text)]);
    for end in [512, 512 + first.len(), 512 + text.len(), archive.len() - 1024] {
        refused(&archive[..end], "the tar data is cut short");
    }
    let archive = gzip(&archive);
    refused(&archive[..archive.len() - 1], "the gzip data is cut short");
}

#[test]
fn a_bad_line_that_comes_of_damage_blames_the_damage() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(MSR.text(&requests(9000)).as_bytes()).unwrap();
    let mut stored = encoder.finish().unwrap();
    let comma = stored[1000..].iter().position(|byte| *byte == b',').unwrap();
    stored[1000 + comma] = b'x';
    refused(stored, "the gzip data is cut short or damaged");
}

#[test]
fn the_trace_is_found_among_an_archives_other_files() {
    let meant = requests(12);
    let (text, readme) =
        (MSR.text(&meant), format!("The fields are:\n{}\nand so on\n", MSR.header));
    let long = "long/".repeat(40) + "hm_1.csv.gz";
    let mut files = vec![
        ("msr/README.txt", readme.as_bytes()),
        ("msr/._hm_1.csv", b"\0\x05\x16\x07"),
        ("msr/empty", b""),
        ("msr/MD5.txt", b"c60dd8f771738d4d8df56271e56dd308  hm_1.csv\n"),
    ];
    refused(tar(&files), "holds no trace");
    let packed = gzip(text.as_bytes());
    files.insert(2, (&long, &packed));
    means(tar(&files), &meant);
    assert_eq!(warnings(tar(&files)), "");
    means(tar(&[("day.tgz", &gzip(&tar(&files)))]), &meant);

    files.insert(0, ("device_size.csv", b"0,536870912000\n1,322122547200\n"));
    files.push(("notes", b"Taken in May\n"));
    means(tar(&files), &meant);
    assert!(warnings(tar(&files)).ends_with("left out: device_size.csv, notes"));
    refused(tar(&[("a.csv", format!("{text}oops").as_bytes())]), "t, file a.csv, line 14:");
}

#[test]
fn of_several_traces_one_must_be_named() {
    let (first, second) = (requests(12), requests(6));
    let texts = [&first, &second].map(|meant| MSR.text(meant).into_bytes());
    let archive = tar(&[("msr/hm_0.csv", &texts[0]), ("msr/hm_1.csv", &texts[1])]);
    refused(&archive, "msr/hm_1.csv; choose one with --member msr/hm_0.csv");
    assert_eq!(member(archive.clone(), "msr/hm_0.csv"), Ok(first.clone()));
    assert_eq!(member(archive.clone(), "hm_1.csv"), Ok(second));
    assert!(member(archive.clone(), "msr").unwrap_err().contains("several traces"));
    assert!(member(archive, "_1.csv").unwrap_err().contains("one of msr/hm_0.csv, msr/hm_1.csv"));

    let joined = [tar(&[("a", &texts[0])]), tar(&[("old/a", &texts[1])])].concat();
    refused(&joined, "--member a");
    assert_eq!(member(joined, "a"), Ok(first));
}

#[test]
fn other_containers_are_named() {
    refused(b"PK\x03\x04\x14\0", "zip");
    refused(b"\x04\x22\x4d\x18\x64\x40", "lz4 -d");
}
