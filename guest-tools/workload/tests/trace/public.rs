//! The public formats, written here from their definitions, all with the same requests.

use flashrig_workload::trace::Op;

use crate::{Plain, read, refused, warnings};

pub(crate) const SECOND: u64 = 1_000_000_000;

/// Requests as a host sends them: mostly aligned to 4 KiB, some in sequence, a second apart.
pub(crate) fn requests(count: u64) -> Vec<Plain> {
    let (mut random, mut next) = (fastrand::Rng::with_seed(count), 0);
    let mut request = |number| {
        let offset = if number % 4 == 1 { next } else { random.u64(..1 << 24) * 4096 };
        let bytes = [4096, 8192, 512, 65536, 4096][number as usize % 5];
        next = offset + bytes;
        (number * SECOND, if random.bool() { Op::Read } else { Op::Write }, offset, bytes)
    };
    (0..count).map(&mut request).collect()
}

/// A row's fields are named in braces.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub(crate) header: &'static str,
    pub(crate) row: &'static str,
}

impl Format {
    pub(crate) fn rows(self, requests: &[Plain]) -> String {
        let row = |&(nanos, op, offset, bytes): &Plain| {
            let either = |read: &str, write| if op == Op::Read { read } else { write }.to_owned();
            let (seconds, part) = (nanos / SECOND, nanos % SECOND);
            let unix = 1_538_323_200 * SECOND + nanos;
            let fields = [
                ("{s.6}", format!("{seconds}.{:06}", part / 1000)),
                ("{s.9}", format!("{seconds}.{part:09}")),
                ("{ms.3}", format!("{}.{:03}", nanos / 1_000_000, nanos / 1000 % 1000)),
                ("{us}", (nanos / 1000).to_string()),
                ("{ns}", nanos.to_string()),
                // Fifteen days, which in microseconds would be a date of 2011.
                ("{uptime}", (1_296_000 * SECOND + nanos).to_string()),
                ("{unix s}", (unix / SECOND).to_string()),
                ("{unix s.9}", format!("{}.{part:09}", unix / SECOND)),
                ("{unix ms}", (unix / 1_000_000).to_string()),
                ("{unix us}", (unix / 1000).to_string()),
                ("{unix ns}", unix.to_string()),
                ("{filetime}", (128_166_372_000_000_000 + nanos / 100).to_string()),
                ("{offset}", offset.to_string()),
                ("{sector}", (offset / 512).to_string()),
                ("{bytes}", bytes.to_string()),
                ("{sectors}", (bytes / 512).to_string()),
                ("{R}", either("R", "W")),
                ("{Read}", either("Read", "Write")),
                ("{reads}", either("1", "0")),
                ("{writes}", either("0", "1")),
                ("{nvme}", either("0x02", "0x01")),
            ];
            fields.iter().fold(self.row.to_owned(), |row, (name, value)| row.replace(name, value))
        };
        requests.iter().map(|request| row(request) + "\n").collect()
    }

    pub(crate) fn text(self, requests: &[Plain]) -> String {
        let end = if self.header.is_empty() { "" } else { "\n" };
        format!("{}{end}{}", self.header, self.rows(requests))
    }
}

pub(crate) const fn bare(row: &'static str) -> Format {
    Format { header: "", row }
}

pub(crate) const MSR: Format = Format {
    header: "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    row: "{filetime},hm,1,{Read},{offset},{bytes},1331",
};
const ALIBABA: Format = Format {
    header: "device_id,opcode,offset,length,timestamp",
    row: "419,{R},{offset},{bytes},{unix us}",
};
const TENCENT: Format = Format {
    header: "Timestamp,Offset,Size,IOType,VolumeID",
    row: "{unix s},{sector},{sectors},{writes},1063",
};
const SPC: Format =
    Format { header: "ASU,LBA,Size,Opcode,Timestamp", row: "2,{sector},{bytes},{R},{s.6}" };
const SYSTOR: Format = Format {
    header: "Timestamp,Response,IOType,LUN,Offset,Size",
    row: "{unix s.9},0.000806000,{R},4,{offset},{bytes}",
};
const BLKREPLAY: Format = Format {
    header: "start ; sector; length ; op ;  replay_delay=0 ; replay_duration=0",
    row: "     {s.9} ;   {sector} ;  {sectors} ; {R} ; 0.0 ; 0.0",
};
const FEMU: Format = Format {
    header: "t_submit_ns,t_cqe_ns,sqid,cid,nsid,opcode,slba,nlb,status",
    row: "{uptime},9,1,7,1,{nvme},{sector},{sectors},0x0",
};
const FIU: Format = bare("{uptime} 4892 syslogd {sector} {sectors} {R} 6 0 531e779e");
const BLKPARSE: Format = bare("8,16 0 1 {s.9} 7 Q {R} {sector} + {sectors} [fio]");

pub(crate) const FORMATS: [Format; 19] = [
    MSR,
    bare(MSR.row),
    ALIBABA,
    bare(ALIBABA.row),
    TENCENT,
    bare(TENCENT.row),
    bare("{unix s},{sector},{sectors},{writes},0"),
    SPC,
    bare(SPC.row),
    SYSTOR,
    bare(SYSTOR.row),
    BLKREPLAY,
    bare(BLKREPLAY.row),
    FEMU,
    FIU,
    bare("{ms.3} 0 {offset} {bytes} {reads}"),
    bare("{s.9} 0 {sector} {sectors} {reads}"),
    Format { header: "issue_ts_us,op,lba,sectors", row: "{us},{R},{sector},{sectors}" },
    bare("8,16 0 1 {s.9} 0 C {R} {sector} + {sectors} [0]"),
];

#[track_caller]
pub(crate) fn means(text: impl AsRef<[u8]>, meant: &[Plain]) {
    let start = String::from_utf8_lossy(&text.as_ref()[..text.as_ref().len().min(400)]);
    let found = read(&text).unwrap_or_else(|error| panic!("{error}\n{start}")).0;
    let first_wrong = found.iter().zip(meant).find(|(found, meant)| found != meant);
    assert_eq!((first_wrong, found.len()), (None, meant.len()), "\n{start}");
}

#[test]
fn each_needs_no_option_however_long_it_is() {
    for meant in [requests(6), requests(4500)] {
        for format in FORMATS {
            let text = format.text(&meant);
            means(&text, &meant);
            assert_eq!(warnings(&text).is_empty(), !format.row.contains(" C "), "{}", format.row);
        }
    }
}

#[test]
fn each_reads_the_same_however_it_is_saved() {
    let meant = requests(12);
    for text in FORMATS.map(|format| format.text(&meant)) {
        means(text.to_uppercase(), &meant);
        means(text.to_lowercase().trim_end(), &meant);
        means(format!("\u{feff}Run 3\n\n{text}\n").replace('\n', "\r\n"), &meant);
        if !text.contains('[') {
            means(text.replace(',', "\t"), &meant);
            means(text.replace(',', ";").replace('.', ","), &meant);
        }
    }
}

#[test]
fn extra_columns_do_no_harm() {
    let meant = requests(12);
    for format in FORMATS {
        let separator = [";", ",", " "].into_iter().find(|it| format.row.contains(it)).unwrap();
        let separator = if format.row.contains('[') { " " } else { separator };
        let (header, rows) = (format.header, format.rows(&meant));
        let wider = rows.replace('\n', &format!("{separator}17{separator}x\n"));
        if header.is_empty() {
            means(wider, &meant);
        } else {
            means(format!("{header}{separator}latency_us{separator}note\n{wider}"), &meant);
            let numbered =
                rows.lines().enumerate().map(|(n, row)| format!("{n}{separator}{row}\n"));
            means(format!("{separator}{header}\n{}", String::from_iter(numbered)), &meant);
        }
    }
    means(bare(SPC.row).text(&meant).replacen('\n', ",optional\n", 2), &meant);
    means(bare(MSR.row).text(&meant).replace(",1331", ""), &meant);
}

#[test]
fn a_bad_first_row_is_blamed_for_its_own_fault() {
    let rows = |format: Format| format.rows(&requests(6));
    refused(rows(ALIBABA).replacen("419,", "x,", 1), "line 1: the device \"x\"");
    refused(rows(TENCENT).replacen(",8,", ",-8,", 1), "line 1: the size \"-8\"");
    refused(format!("2,8,512,q,0.0\n{}", rows(SPC)), "line 1: the operation \"q\"");
    refused(rows(FIU) + "9 1 a 8 x W 6 0 0", "line 7: \"9 1 a 8 x W 6 0 0\" is not of FIU's form");
    refused("7,W,\"1,048,576\",512,1577808000000626\n", "without separators between thousands");
    refused(SYSTOR.text(&requests(6)).replace(",4096\n", ",4.096\n"), "between thousands");
    refused("<?xml version=\"1.0\"?>\n<Execution_Parameter_Set>\n", "it is XML");
}

#[test]
fn formats_that_are_not_in_the_order_of_arrivals_are_sorted() {
    let meant = requests(5000);
    let mut written = meant.clone();
    written[..4500].reverse();
    for format in [SYSTOR, FEMU, BLKREPLAY, BLKPARSE] {
        means(format.text(&written), &meant);
    }
}

#[test]
fn times_before_blkparses_zero_come_first() {
    let meant = [(0, Op::Write, 4096, 512), (SECOND / 2, Op::Read, 0, 512)];
    for early in ["1266874889.209551616", "18446744073.209551616"] {
        means(format!("8,0 0 1 0.000000000 7 Q R 0 + 1\n8,0 1 1 {early} 7 Q W 8 + 1\n"), &meant);
        let header = BLKREPLAY.header;
        means(format!("{header}\n0.000000000;0;1;R;0;0\n{early};8;1;W;0;0\n"), &meant);
    }
}

#[test]
fn rows_that_cannot_be_replayed_are_counted() {
    let meant = requests(6);
    for (format, row, count) in [
        (SYSTOR, "1538323200.500000000,,,4,4096,4096\n", 1),
        (FEMU, "1296000000000001,9,1,7,1,0x09,,,0x0\n1296000000000001,9,1,7,2,0x01,,,0x0\n", 2),
    ] {
        let (found, facts) = read(format.text(&meant) + row).unwrap();
        assert_eq!((&found, facts.skipped.count, facts.skipped.first_line), (&meant, count, 8));
    }
    let others = "5,9,1,7,1,0x00,,,0x0\n6,9,1,7,1,0x08,8,8,0x0\n7,9,1,7,1,2,8,8,0\n";
    let meant = [(0, Op::Flush, 0, 0), (1, Op::Zeroes, 4096, 4096), (2, Op::Read, 4096, 4096)];
    means(format!("{}\n{others}", FEMU.header), &meant);
}

#[test]
fn a_completed_flush_may_have_all_ones_for_its_sector() {
    let rests = ["FN 18446744073709551615 [0]", "FWS 18446744073709551615 + 0 [0]"];
    means(
        rests.map(|rest| format!("8,0 0 1 0.0 0 C {rest}\n")).concat(),
        &[(0, Op::Flush, 0, 0); 2],
    );
}

#[test]
fn a_process_of_fius_can_have_any_name() {
    let meant = requests(6);
    for name in ["Web Content", "", "kworker/u8:2", "7 8"] {
        means(FIU.text(&meant).replacen("syslogd", name, 2), &meant);
    }
}

#[test]
fn blkreplays_preamble_and_remarks_are_no_rows() {
    let meant = requests(6);
    let preamble = "Copyright Someone\n\nconverted by root@box Tue Jan 26 12:00:00 CET 2010\n\
                    ##########\nINFO: action_char=Q\n";
    means(
        format!("{preamble}{}# of requests: 6\nsize of device: 9\n", BLKREPLAY.text(&meant)),
        &meant,
    );
}

#[test]
fn whole_seconds_that_make_bursts_get_a_warning() {
    let dense = Vec::from_iter(requests(200).into_iter().map(|it| (it.0 / 100, it.1, it.2, it.3)));
    assert!(warnings(TENCENT.text(&dense)).contains("100 or more requests arrive at once"));
}

#[test]
fn a_header_whose_time_goes_unnoticed_gets_a_warning() {
    assert!(warnings("when,op,lba,sectors\n5,R,8,8\n").contains("if one of when is that"));
    assert_eq!(warnings("op,lba,sectors\nR,8,8\n"), "");
    refused("start,sector,length,op\n5,8,8,R\n", "--time-unit");
}
