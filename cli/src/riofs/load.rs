//! Loads on any mounted file system, for `experiment riofs`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;

/// As in Filebench's Varmail: 1,000 files, of 16 KiB on average, and appends of up to that.
const MAILBOXES: u16 = 1000;
const MEAN_BYTES: usize = 16 << 10;
/// Varmail counts each open, read, append, fsync, close and delete.
const OPERATIONS_IN_A_ROUND: f64 = 13.0;

#[derive(clap::Subcommand)]
pub(crate) enum Load {
    /// Print the operations a second of a mail server's mix. Missing mailboxes are made first
    Mail {
        dir: PathBuf,
        #[arg(value_parser = value_parser!(u16).range(1..=i64::from(MAILBOXES)))]
        threads: u16,
        milliseconds: u64,
        seed: u64,
    },
    /// Print the microseconds of a statfs, which the kernel never answers from a cache
    Statfs { dir: PathBuf },
}

impl Load {
    pub(super) fn run(&self) -> anyhow::Result<f64> {
        match *self {
            Self::Mail { ref dir, threads, milliseconds, seed } => {
                Ok(mail(dir, threads, Duration::from_millis(milliseconds), seed)?)
            }
            Self::Statfs { ref dir } => {
                const CALLS: u32 = 1000;
                let (dir, start) = (File::open(dir)?, Instant::now());
                (0..CALLS).try_for_each(|_| rustix::fs::fstatfs(&dir).map(drop))?;
                Ok(start.elapsed().as_secs_f64() * 1e6 / f64::from(CALLS))
            }
        }
    }
}

fn mail(dir: &Path, threads: u16, time: Duration, seed: u64) -> io::Result<f64> {
    static TEXT: [u8; 2 * MEAN_BYTES] = [b'm'; _];
    let mut random = fastrand::Rng::with_seed(seed);
    let mailboxes = Vec::from_iter((0..MAILBOXES).map(|number| dir.join(number.to_string())));
    if !dir.exists() {
        fs::create_dir(dir)?;
        mailboxes.iter().try_for_each(|it| fs::write(it, &TEXT[..random.usize(1..TEXT.len())]))?;
        // The first is for ext4, and the second for RioFS.
        rustix::fs::sync();
        File::open(dir)?.sync_all()?;
    }
    let ready = Barrier::new(threads.into());
    let serve = |own: &[PathBuf], mut random: fastrand::Rng| -> io::Result<f64> {
        ready.wait();
        let (start, mut rounds) = (Instant::now(), 0.0);
        while start.elapsed() < time {
            let [new, answered, read] = [(); 3].map(|()| &own[random.usize(..own.len())]);
            let mut append = |mut file: File| {
                file.write_all(&TEXT[..random.usize(1..=MEAN_BYTES)]).and_then(|()| file.sync_all())
            };
            fs::remove_file(new)?;
            append(File::create_new(new)?)?;
            let mut file = File::options().read(true).append(true).open(answered)?;
            io::Read::read_to_end(&mut file, &mut Vec::new())?;
            append(file)?;
            fs::read(read)?;
            rounds += 1.0;
        }
        Ok(rounds * OPERATIONS_IN_A_ROUND / start.elapsed().as_secs_f64())
    };
    thread::scope(|scope| {
        let shares = mailboxes.chunks((MAILBOXES / threads).into()).take(threads.into());
        let servers = Vec::from_iter(shares.map(|own| {
            let random = random.fork();
            scope.spawn(|| serve(own, random))
        }));
        servers.into_iter().map(|server| server.join().expect("it does not panic")).sum()
    })
}
