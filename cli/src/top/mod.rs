//! `flashrig top`: the drives of a running firmware process, live.

mod rates;
mod screen;
mod text;

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::value_parser;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::rates::{Frame, Reading};
use self::screen::Screen;
use crate::exit::Outcome;
use crate::signals::Caught;
use crate::values::seconds_unless_told;

/// How soon a new frame or a signal is noticed.
const TICK: Duration = Duration::from_millis(50);
/// How long a firmware may take to answer, or to leave, before that is worth a word.
const GRACE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The socket that `run` or `serve` was given as --control
    #[arg(value_name = "SOCK")]
    socket: PathBuf,

    /// The host's time between frames, 10ms at least
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,

    /// End after this many frames
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
}

fn interval(text: &str) -> Result<Duration, String> {
    let time = Duration::from_nanos(seconds_unless_told(text)?.0);
    if time < Duration::from_millis(10) { Err("give 10ms or more".into()) } else { Ok(time) }
}

enum News {
    Frame(Frame),
    /// The firmware has ended.
    Gone,
    Failed(anyhow::Error),
}

pub(crate) fn top(args: &Args) -> Outcome {
    let first = Reading::take(&args.socket)?;
    let screen = Screen::new(&args.socket, Frame::between(&first, &first));
    let news = watch(args, first)?;
    let last = if io::stdout().is_terminal() {
        let signal = Caught::new(&[SIGINT, SIGTERM])?;
        let shown = ratatui::try_init()
            .and_then(|terminal| on_terminal(terminal, screen, &news, args, &signal));
        let restored = ratatui::try_restore();
        restored.and(shown).context("cannot use the terminal; for plain text, pipe this to cat")?
    } else {
        as_text(&news).context("cannot write to stdout")?
    };
    match last {
        Some(News::Failed(error)) => return Err(error),
        Some(News::Gone) => log::info!("the firmware has ended"),
        _ => {}
    }
    Ok(0)
}

/// Asks in a thread, so that keys work while the firmware is at a breakpoint.
fn watch(args: &Args, mut before: Reading) -> io::Result<Receiver<News>> {
    let (socket, interval, count) = (args.socket.clone(), args.interval, args.count);
    let (sender, receiver) = mpsc::sync_channel(0);
    thread::Builder::new().spawn(move || {
        for _ in 0..count.unwrap_or(u64::MAX) {
            thread::sleep(interval);
            let news = match Reading::take(&socket) {
                Ok(now) => {
                    let frame = Frame::between(&before, &now);
                    before = now;
                    News::Frame(frame)
                }
                Err(_) if is_leaving(&socket) => News::Gone,
                Err(error) => News::Failed(error),
            };
            if sender.send(news).is_err() {
                break;
            }
        }
    })?;
    Ok(receiver)
}

fn is_leaving(socket: &Path) -> bool {
    let start = Instant::now();
    while UnixStream::connect(socket).is_ok() {
        if start.elapsed() > GRACE {
            return false;
        }
        thread::sleep(TICK);
    }
    true
}

/// Returns the news that ended it, if any did.
fn as_text(news: &Receiver<News>) -> io::Result<Option<News>> {
    for news in news {
        let News::Frame(frame) = news else { return Ok(Some(news)) };
        match io::stdout().write_all(text::of_frame(&frame).as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written?,
        }
    }
    Ok(None)
}

/// Likewise.
fn on_terminal(
    mut terminal: DefaultTerminal,
    mut screen: Screen,
    news: &Receiver<News>,
    args: &Args,
    signal: &Caught,
) -> io::Result<Option<News>> {
    let (mut heard_at, mut has_changed) = (Instant::now(), true);
    while !signal.has_come() {
        match news.try_recv() {
            Ok(News::Frame(frame)) => {
                screen.push(frame);
                (heard_at, has_changed) = (Instant::now(), true);
            }
            Ok(last) => return Ok(Some(last)),
            Err(TryRecvError::Empty) => {}
            // The last frame stays for as long as the others did.
            Err(TryRecvError::Disconnected) if heard_at.elapsed() < args.interval => {}
            Err(TryRecvError::Disconnected) => break,
        }
        let is_stale = heard_at.elapsed() > args.interval + GRACE;
        if std::mem::take(&mut has_changed) || is_stale {
            terminal.draw(|frame| screen.draw(frame, is_stale))?;
        }
        if event::poll(TICK.min(args.interval))? {
            has_changed = true;
            let Event::Key(key) = event::read()? else { continue };
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Down | KeyCode::Tab | KeyCode::Char('j') => screen.select(1),
                KeyCode::Up | KeyCode::Char('k') => screen.select(-1),
                _ => {}
            }
        }
    }
    Ok(None)
}
