//! Pages of text, tables and charts. Each is one file that needs no other, and runs no script.

mod axis;
mod chart;

use std::fs;
use std::path::Path;

use anyhow::Context;
use flashrig_firmware::Profile;

pub(crate) use self::axis::Axis;
pub(crate) use self::chart::Chart;

/// The version of a page's layout.
const VERSION: u32 = 1;

/// Whatever it is given is text, and never markup.
pub(crate) struct Page {
    title: String,
    body: String,
}

impl Page {
    pub(crate) fn new(title: &str) -> Self {
        Self { title: escaped(title), body: String::new() }
    }

    pub(crate) fn heading(&mut self, text: &str) -> &mut Self {
        self.add(element("h2", text))
    }

    pub(crate) fn paragraph(&mut self, text: &str) -> &mut Self {
        self.add(element("p", text))
    }

    pub(crate) fn warning(&mut self, text: &str) -> &mut Self {
        self.add(format!("<p class=\"warning\"><b>Warning:</b> {}</p>", escaped(text)))
    }

    /// The main figures, in large type, each with its name.
    pub(crate) fn headline(&mut self, figures: &[(&str, String)]) -> &mut Self {
        let tile = |(name, value): &(&str, String)| {
            format!("<div>{} {}</div>", element("b", value), escaped(name))
        };
        let tiles: String = figures.iter().map(tile).collect();
        self.add(format!("<div class=\"headline\">{tiles}</div>"))
    }

    /// The first column is set to the left, and the others to the right.
    pub(crate) fn table(
        &mut self,
        header: &[&str],
        rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
    ) -> &mut Self {
        let mut html = String::from("<div class=\"wide\"><table>\n<tr>");
        html.extend(header.iter().map(|name| element("th", name)));
        for row in rows {
            html += "</tr>\n<tr>";
            html.extend(row.into_iter().map(|cell| element("td", &cell)));
        }
        self.add(html + "</tr>\n</table></div>")
    }

    pub(crate) fn chart(&mut self, chart: Chart) -> &mut Self {
        self.add(chart.to_html())
    }

    /// A section with the version, the seed and this process's command line.
    pub(crate) fn provenance(&mut self, seed: u64) -> &mut Self {
        let words: Vec<_> = std::env::args_os().skip(1).collect();
        let words: Vec<_> = words.iter().map(|word| word.to_string_lossy()).collect();
        let line = shlex::try_join(words.iter().map(|word| &**word)).expect("none has a NUL");
        self.heading("To reproduce it");
        self.paragraph(&format!("flashrig {}, with seed {seed}:", env!("CARGO_PKG_VERSION")));
        self.add(format!("<pre id=\"command\">flashrig {}</pre>", escaped(&line)))
    }

    /// A whole profile, folded away, as a file for `--profile`.
    pub(crate) fn profile(&mut self, name: &str, profile: &Profile) -> &mut Self {
        let (name, toml) = (element("summary", name), escaped(&profile.to_toml()));
        self.add(format!("<details>{name}<pre class=\"profile\">{toml}</pre></details>"))
    }

    pub(crate) fn save(&self, path: &Path) -> anyhow::Result<()> {
        let Self { title, body } = self;
        let html = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta name=\"flashrig-report-version\" content=\"{VERSION}\">\n\
             <title>{title}</title>\n<style>\n{}</style>\n</head>\n\
             <body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n",
            include_str!("style.css"),
        );
        fs::write(path, html).with_context(|| format!("cannot write {}", path.display()))
    }

    fn add(&mut self, html: String) -> &mut Self {
        self.body.extend([&html, "\n"]);
        self
    }
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escaped(text))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// A table for a terminal, set as [`Page::table`] sets it.
pub(crate) fn columns(
    header: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let mut lines = vec![Vec::from_iter(header.iter().map(|name| name.to_string()))];
    lines.extend(rows.into_iter().map(Vec::from_iter));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let set = |(column, cell): (usize, &String)| match (column, width(column).unwrap_or(0)) {
        (0, width) => format!("{cell:<width$}"),
        (_, width) => format!("  {cell:>width$}"),
    };
    lines.iter().map(|line| line.iter().enumerate().map(set).collect::<String>() + "\n").collect()
}

/// A number for people: four significant digits or all the whole ones, and commas.
pub(crate) fn figure(value: f64) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    let decimals = (3.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as usize;
    let mut text = format!("{value:.decimals$}");
    if decimals > 0 {
        return text.trim_end_matches('0').trim_end_matches('.').into();
    }
    for place in (usize::from(value < 0.0) + 1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(place, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures() {
        let values =
            [0.0, 0.001_234_56, 57.28, 100.0, 999.96, 1234.5678, -123_456.0, 1e6, f64::NAN];
        let texts =
            ["0", "0.001235", "57.28", "100", "1000", "1,235", "-123,456", "1,000,000", "-"];
        assert_eq!(values.map(super::figure), texts);
    }
}
