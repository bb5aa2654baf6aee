//! The full-screen view: all drives in a table, and one of them in detail.

use std::collections::VecDeque;
use std::path::Path;

use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Block, Borders, Sparkline};

use super::rates::{Die, Frame, Rates};
use super::text::{self, percent, short};

/// Frames, which is more than a screen is wide.
const HISTORY: usize = 512;
const PART_COLOURS: [Color; 5] =
    [Color::Magenta, Color::Yellow, Color::Red, Color::Blue, Color::Green];
/// The widths of a die with its name and free blocks, and of its percentage alone.
const FULL_DIE: usize = 26;
const BARE_DIE: usize = 4;

pub(super) struct Screen {
    socket: String,
    frame: Frame,
    /// Each drive's IOPS in the last frames, newest last.
    history: VecDeque<Vec<f64>>,
    selected: usize,
}

impl Screen {
    pub(super) fn new(socket: &Path, frame: Frame) -> Self {
        Self { socket: socket.display().to_string(), frame, history: VecDeque::new(), selected: 0 }
    }

    pub(super) fn push(&mut self, frame: Frame) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(frame.drives.iter().map(|rates| rates.iops.iter().sum()).collect());
        self.frame = frame;
        self.select(0);
    }

    pub(super) fn select(&mut self, step: isize) {
        let last = self.frame.drives.len().saturating_sub(1);
        self.selected = self.selected.saturating_add_signed(step).min(last);
    }

    pub(super) fn draw(&self, out: &mut ratatui::Frame, is_stale: bool) {
        let (area, drives) = (out.area(), self.frame.drives.len() as u16);
        let rows = drives.min((area.height / 3).max(1));
        let [title, table, detail] =
            Layout::vertical([Length(1), Length(rows + 1), Fill(1)]).areas(area);
        let status = match is_stale {
            true => "no answer; is the firmware at a breakpoint?".red().bold(),
            false => text::status(&self.frame).bold(),
        };
        let keys = if drives > 1 { "up/down: drive   q: quit" } else { "q: quit" };
        out.render_widget(
            Line::from_iter([status, format!("   {keys}   {}", self.socket).dim()]),
            title,
        );

        let first = (self.selected + 1).saturating_sub(rows.into());
        let mut lines = text::table(&self.frame, area.width.into()).into_iter().map(Line::from);
        let header = lines.next().map(Stylize::reversed);
        let mark = |(n, line): (usize, Line<'static>)| match n == self.selected && drives > 1 {
            true => line.cyan().bold(),
            false => line,
        };
        let lines = header.into_iter().chain(lines.enumerate().skip(first).map(mark));
        out.render_widget(Text::from_iter(lines), table);
        if let Some(rates) = self.frame.drives.get(self.selected) {
            self.draw_detail(out, detail, rates);
        }
    }

    fn draw_detail(&self, out: &mut ratatui::Frame, area: Rect, rates: &Rates) {
        let width = usize::from(area.width);
        let parts = read_split(rates, width);
        let [split, rest] = Layout::vertical([Length(parts.len() as u16 + 1), Fill(1)]).areas(area);
        let room = rest.height.saturating_sub(1);
        let (unit, grid) = die_grid(&rates.dies, width, (room - room / 3).into());
        let [dies, history] =
            Layout::vertical([Length(grid.len() as u16 + 1), Fill(1)]).areas(rest);
        let mut section = |title: String, area: Rect| {
            let title = format!("drive {}: {title} ", self.selected);
            let title = wrapped(
                title.split_inclusive([':', ',', ';']).map(|words| words.to_owned().bold()),
                width,
            )
            .remove(0);
            let block = Block::new().borders(Borders::TOP).title(title);
            out.render_widget(&block, area);
            block.inner(area)
        };
        let iops = self.history.iter().skip(self.history.len().saturating_sub(width));
        let iops: Vec<_> =
            iops.map(|all| all.get(self.selected).map_or(0, |&n| n as u64)).collect();
        let peak = iops.iter().max().unwrap_or(&0);
        let free = format!("{} of {} blocks free", rates.free_blocks, rates.blocks);

        let split = section(format!("mean read, {} us", short(rates.mean_micros[0])), split);
        let dies = section(format!("time in GC, {unit}; {free}"), dies);
        let history = section(format!("IOPS, up to {peak}"), history);
        out.render_widget(Text::from(parts), split);
        out.render_widget(Text::from(grid), dies);
        out.render_widget(Sparkline::default().data(&iops).cyan(), history);
    }
}

/// One bar of all the parts, over their legend.
fn read_split(rates: &Rates, width: usize) -> Vec<Line<'static>> {
    let (mut time, mut drawn) = (0.0, 0);
    let bar = rates.read_parts.iter().zip(PART_COLOURS).map(|(part, colour)| {
        time += part;
        let end =
            ((time / rates.mean_micros[0] * width as f64).round() as usize).clamp(drawn, width);
        "█".repeat(end - std::mem::replace(&mut drawn, end)).fg(colour)
    });
    let legend =
        text::read_parts(rates).zip(PART_COLOURS).map(|(part, colour)| (part + "  ").fg(colour));
    [Line::from_iter(bar)].into_iter().chain(wrapped(legend, width)).collect()
}

/// Breaks lines between the pieces, since a number that is cut short reads as another.
fn wrapped(pieces: impl Iterator<Item = Span<'static>>, width: usize) -> Vec<Line<'static>> {
    let mut lines: Vec<Line> = Vec::new();
    for piece in pieces {
        match lines.last_mut() {
            Some(line) if line.width() + piece.width() <= width => line.push_span(piece),
            _ => lines.push(piece.into()),
        }
    }
    lines
}

/// The dies in as much detail as fits, and what a cell shows.
fn die_grid(dies: &[Die], width: usize, height: usize) -> (String, Vec<Line<'static>>) {
    let (width, height) = (width.max(1), height.max(1));
    let fits = |cell: usize| dies.len() <= width / cell * height;
    let (unit, cell, cells): (String, _, Vec<_>) = if fits(FULL_DIE) {
        let full = |Die { name, gc_share, free_blocks }: &Die| {
            let (bar, share) = ("█".repeat((gc_share * 5.0).round() as usize), percent(*gc_share));
            heated(format!("{name:>5} {bar:·<5}{share:>4}%{free_blocks:>5} free"), *gc_share)
        };
        ("by channel.die".into(), FULL_DIE, dies.iter().map(full).collect())
    } else if fits(BARE_DIE) {
        let bare =
            |die: &Die| heated(format!("{:>BARE_DIE$}", percent(die.gc_share)), die.gc_share);
        ("% by die".into(), BARE_DIE, dies.iter().map(bare).collect())
    } else {
        let group = dies.len().div_ceil(width * height);
        let shade = |dies: &[Die]| {
            let share = dies.iter().map(|die| die.gc_share).fold(0.0, f64::max);
            heated(['·', '░', '▒', '▓', '█'][(share * 4.0).ceil() as usize].into(), share)
        };
        let unit = if group > 1 { format!("most of each {group} dies") } else { "by die".into() };
        (unit, 1, dies.chunks(group).map(shade).collect())
    };
    (unit, cells.chunks(width / cell).map(|row| Line::from(row.to_vec())).collect())
}

fn heated(text: String, gc_share: f64) -> Span<'static> {
    match gc_share {
        0.5.. => text.red(),
        0.005.. => text.yellow(),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::rates::tests::reading;
    use super::*;

    fn drawn(drives: usize, dies: usize, (width, height): (u16, u16)) -> String {
        let at = |seconds| reading(seconds, seconds, drives, dies);
        let mut screen = Screen::new("ctl".as_ref(), Frame::between(&at(1.0), &at(1.0)));
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|out| screen.draw(out, false)).unwrap();
        screen.push(Frame::between(&at(1.0), &at(2.0)));
        screen.select(99);
        terminal.draw(|out| screen.draw(out, false)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn every_die_and_the_chosen_drive_are_shown_at_any_size() {
        assert_eq!(drawn(1, 16, (80, 24)).matches("25%").count(), 16);
        assert_eq!(drawn(1, 128, (80, 24)).matches(" 25 ").count(), 128 - 6);
        let crowded = drawn(16, 1024, (40, 16));
        assert!(crowded.contains("\"15  ") && crowded.contains('░'), "{crowded}");
        assert!(crowded.contains("GC wait 30.0") && crowded.contains("transfer 0"), "{crowded}");
        for size in [(1, 0), (1, 1), (3, 50), (300, 2)] {
            assert_eq!(drawn(16, 64, size).lines().count(), usize::from(size.1));
        }
    }
}
