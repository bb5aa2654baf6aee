//! Charts, as inline SVG under a caption with the legend.

use flashrig_workload::Latencies;
use plotters::coord::ranged1d::Ranged;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Axis, element, escaped, figure};
use crate::stats::micros;

/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const INK: RGBColor = RGBColor(82, 96, 109);
const GRID: RGBColor = RGBColor(228, 232, 236);
/// Plotters rounds to whole units, so a unit is half a pixel of the page.
const WIDTH: u32 = 1760;
const FONT: (&str, u32) = ("sans-serif", 31);
const CDF_POINTS: u32 = 240;
/// The share of a group's width that its bars fill.
const BARS_WIDTH: f64 = 0.7;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Line,
    Dashes,
    Bars,
}

struct Series {
    name: String,
    mark: Mark,
    colour: RGBColor,
    points: Vec<(f64, f64)>,
}

/// A point that its axes cannot show, such as NaN, leaves a gap.
pub(crate) struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    height: u32,
    series: Vec<Series>,
}

impl Chart {
    /// For [`Self::line`] and [`Self::dashed`].
    pub(crate) fn lines(title: &str, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), x, y, height: 620, series: Vec::new() }
    }

    /// For [`Self::bar`].
    pub(crate) fn bars(title: &str, groups: impl IntoIterator<Item: ToString>, y: Axis) -> Self {
        let groups = groups.into_iter().map(|name| name.to_string()).collect();
        Self { height: 500, ..Self::lines(title, Axis::groups(groups), y) }
    }

    /// Cumulative distributions, on which each further nine takes as much room as the first.
    pub(crate) fn cdf(title: &str, distributions: &[(&str, &Latencies)]) -> Self {
        let chart = Self::lines(title, Axis::log("latency, µs"), Axis::nines("percentile"));
        distributions.iter().fold(chart, |chart, &(name, latencies)| {
            // No sample tells of anything rarer than one in all of them.
            let last = (latencies.count() as f64).log10();
            let point = |step| {
                let nines = last * f64::from(step) / f64::from(CDF_POINTS);
                (micros(latencies.quantile(1.0 - 10f64.powf(-nines))), nines)
            };
            chart.line(name, (0..=CDF_POINTS).map(point).chain([(micros(latencies.max()), last)]))
        })
    }

    /// Less high, to be stacked with others.
    pub(crate) fn low(self) -> Self {
        Self { height: 400, ..self }
    }

    /// A line in the next colour. If it has few points, they are marked.
    pub(crate) fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Line, points)
    }

    /// A dashed line in the last one's colour, such as the theory for it.
    pub(crate) fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.with(name, Mark::Dashes, points)
    }

    /// A bar in each group.
    pub(crate) fn bar(self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.with(name, Mark::Bars, (0..).map(f64::from).zip(values))
    }

    fn with(
        mut self,
        name: &str,
        mark: Mark,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let solid = self.series.iter().filter(|series| series.mark != Mark::Dashes).count();
        let colour = COLOURS[solid.saturating_sub((mark == Mark::Dashes).into()) % COLOURS.len()];
        self.series.push(Series {
            name: name.into(),
            mark,
            colour,
            points: Vec::from_iter(points),
        });
        self
    }

    pub(super) fn to_html(&self) -> String {
        let key = |Series { name, mark, colour: RGBColor(r, g, b), .. }: &Series| {
            let stroke = match mark {
                Mark::Line => "3px solid",
                Mark::Dashes => "2px dashed",
                Mark::Bars => "10px solid",
            };
            let name = escaped(name);
            format!("<span><i style=\"border-top: {stroke} rgb({r},{g},{b})\"></i>{name}</span>")
        };
        let title = element("b", &self.title);
        let legend: String =
            self.series.iter().filter(|_| self.series.len() > 1).map(key).collect();
        let mut svg = String::new();
        self.draw(&mut svg).expect("drawing into a string cannot fail");
        format!("<figure><figcaption>{title}{legend}</figcaption>\n{svg}</figure>")
    }

    fn draw(&self, svg: &mut String) -> anyhow::Result<()> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (x, y) = (self.x.fitted(points().map(|p| p.0)), self.y.fitted(points().map(|p| p.1)));
        let bars = self.series.iter().filter(|series| series.mark == Mark::Bars).count() as f64;
        let (floor, text) = (y.range().start.max(0.0), TextStyle::from(FONT).color(&INK));

        let area = SVGBackend::with_string(svg, (WIDTH, self.height)).into_drawing_area();
        let mut plot = ChartBuilder::on(&area)
            .margin_top(36)
            .margin_right(56)
            .x_label_area_size(if x.label.is_empty() { 50 } else { 84 })
            .y_label_area_size(180)
            .build_cartesian_2d(x.clone(), y.clone())?;
        let mut mesh = plot.configure_mesh();
        if bars > 0.0 {
            mesh.disable_x_mesh();
        }
        mesh.x_desc(&x.label).y_desc(&y.label).label_style(text.clone()).set_all_tick_mark_size(8);
        mesh.bold_line_style(GRID.stroke_width(2)).axis_style(INK.stroke_width(2)).draw()?;

        for (number, Series { mark, colour, points, .. }) in self.series.iter().enumerate() {
            let runs = points.split(|point| !x.can_show(point.0) || !y.can_show(point.1));
            for run in runs.filter(|run| !run.is_empty()) {
                let each = run.iter().copied();
                if *mark == Mark::Bars {
                    let width = BARS_WIDTH / bars;
                    let above = text.pos(Pos::new(HPos::Center, VPos::Bottom));
                    for (group, value) in each {
                        let left = group - BARS_WIDTH / 2.0 + number as f64 * width;
                        let corners = [(left, floor), (left + width, value)];
                        plot.draw_series([Rectangle::new(corners, colour.filled())])?;
                        let top = EmptyElement::at((left + width / 2.0, value));
                        plot.draw_series([top + Text::new(figure(value), (0, -4), above.clone())])?;
                    }
                } else if *mark == Mark::Dashes && run.len() > 1 {
                    plot.draw_series(DashedLineSeries::new(each, 10, 8, colour.stroke_width(2)))?;
                } else {
                    let dot = if points.len() <= 16 || run.len() == 1 { 6 } else { 0 };
                    let style = colour.filled().stroke_width(4);
                    plot.draw_series(LineSeries::new(each, style).point_size(dot))?;
                }
            }
        }
        Ok(area.present()?)
    }
}
