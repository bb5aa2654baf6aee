//! `--command-log`: one line of CSV for each I/O command. A thread of its own does the writing.

mod gaps;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use flashrig_firmware::{CommandRecord, Firmware, LogEvent};
use flashrig_nvme::io::{BlocksCdw12, IoOpcode};

use self::gaps::InOrder;
use crate::exit::{self, wrong_input};
use crate::stats::micros;

const VERSION: u32 = 1;
const HEADER: &str = "time_us,op,offset_bytes,size_bytes,fua,queue,status,latency_us,\
                      queueing_us,gc_wait_us,media_us,transfer_us,version";
const BATCH: usize = 1024;
/// With so many batches unwritten, the firmware waits: a late completion shows, a gap would not.
const BACKLOG: usize = 64;
/// So many commands wait in memory for a slow one before them. More wait in a temporary file.
const WAITING: usize = 16_384;

/// A [`LogEvent`] on its way to the thread.
enum Item {
    Row(CommandRecord),
    Gap,
    Filled(u64, Vec<CommandRecord>),
}

struct Writer {
    batch: Vec<Item>,
    thread: Option<(SyncSender<Vec<Item>>, JoinHandle<()>)>,
}

/// The file is complete once the drive has been dropped.
pub(crate) fn start(drive: &mut Firmware, path: &Path) -> anyhow::Result<()> {
    let name = path.display().to_string();
    let file =
        File::create(path).map_err(|cause| wrong_input(format!("cannot write {name}: {cause}")))?;
    let (sender, batches) = sync_channel::<Vec<Item>>(BACKLOG);
    // The log's own disk must have room for these rows anyway, and the usual folder may be in memory.
    let is_file = file.metadata().is_ok_and(|it| it.is_file());
    let beside =
        path.canonicalize().ok().filter(|_| is_file).and_then(|it| Some(it.parent()?.into()));
    let write = move || {
        let mut log = InOrder::new(BufWriter::new(file), beside);
        let written = writeln!(log, "{HEADER}")
            .and_then(|()| batches.iter().flatten().try_for_each(|item| write_item(&mut log, item)))
            .and_then(|()| log.flush());
        if let Err(cause) = written {
            exit::fail_at_the_end(format!("the command log {name} is incomplete: {cause}"));
        }
    };
    let thread = thread::Builder::new().name("command-log".into()).spawn(write)?;
    let mut writer = Writer { batch: Vec::with_capacity(BATCH), thread: Some((sender, thread)) };
    drive.log_commands_within(WAITING, move |event| {
        match event {
            LogEvent::Next(records) => writer.batch.extend(records.iter().cloned().map(Item::Row)),
            LogEvent::Gap { .. } => writer.batch.push(Item::Gap),
            LogEvent::Filled { number, records } => {
                writer.batch.push(Item::Filled(number, records.into()));
            }
            _ => unreachable!("the firmware is built with this program"),
        }
        if writer.batch.len() >= BATCH {
            writer.hand_over();
        }
    });
    Ok(())
}

impl Writer {
    fn hand_over(&mut self) {
        let batch = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH));
        // A thread that has given up has said why.
        let _ = self.thread.as_ref().map(|(sender, _)| sender.send(batch));
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.hand_over();
        if let Some((sender, thread)) = self.thread.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn write_item(log: &mut InOrder<impl Write>, item: Item) -> io::Result<()> {
    match item {
        Item::Row(record) => write_row(log, &record),
        Item::Gap => log.leave_gap(),
        Item::Filled(number, records) => {
            let mut rows = Vec::new();
            records.iter().try_for_each(|record| write_row(&mut rows, record))?;
            log.fill_gap(number, rows)
        }
    }
}

fn write_row(file: &mut impl Write, record: &CommandRecord) -> io::Result<()> {
    let CommandRecord { command, range, queue, .. } = record;
    let opcode = IoOpcode(command.opcode);
    let op = match opcode {
        IoOpcode::READ => "read",
        IoOpcode::WRITE => "write",
        IoOpcode::FLUSH => "flush",
        IoOpcode::COMPARE => "compare",
        IoOpcode::WRITE_ZEROES => "zeroes",
        IoOpcode::DATASET_MANAGEMENT => "trim",
        _ => "other",
    };
    let writes = matches!(opcode, IoOpcode::WRITE | IoOpcode::WRITE_ZEROES);
    let fua = u8::from(writes && BlocksCdw12::from(command.cdw12).fua());
    write!(
        file,
        "{:.3},{op},{},{},",
        micros(record.arrived),
        range.start,
        range.end - range.start
    )?;
    write!(file, "{fua},{queue},{},{:.3},", record.status.0, micros(record.latency))?;
    match record.read_time {
        Some(time) => [time.queueing(), time.gc_wait, time.media, time.transfer]
            .into_iter()
            .try_for_each(|part| write!(file, "{:.3},", micros(part)))?,
        None => write!(file, ",,,,")?,
    }
    writeln!(file, "{VERSION}")
}
