//! Axes: where a value falls, and which values are marked.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use super::figure;

#[derive(Clone)]
enum Scale {
    Linear,
    Log,
    /// The values count nines: 1 is 90%, and 2 is 99%.
    Nines,
    /// The values count the groups.
    Groups(Vec<String>),
}

/// It takes its range from what is drawn.
#[derive(Clone)]
pub(crate) struct Axis {
    pub(super) label: String,
    scale: Scale,
    end: Option<f64>,
    range: Range<f64>,
    marks: Vec<f64>,
}

impl Axis {
    /// From zero.
    pub(crate) fn linear(label: &str) -> Self {
        Self::new(label, Scale::Linear)
    }

    pub(crate) fn log(label: &str) -> Self {
        Self::new(label, Scale::Log)
    }

    /// Makes a linear axis end here, and not at a round number.
    pub(crate) fn up_to(self, end: f64) -> Self {
        Self { end: Some(end), ..self }
    }

    pub(super) fn nines(label: &str) -> Self {
        Self::new(label, Scale::Nines)
    }

    pub(super) fn groups(names: Vec<String>) -> Self {
        Self::new("", Scale::Groups(names))
    }

    fn new(label: &str, scale: Scale) -> Self {
        Self { label: label.into(), scale, end: None, range: 0.0..1.0, marks: Vec::new() }
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        self.position(value).is_finite()
    }

    pub(super) fn fitted(&self, values: impl Iterator<Item = f64>) -> Self {
        let extremes = values.filter(|&value| self.can_show(value)).map(|value| (value, value));
        let (min, max) = extremes.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let marks = match &self.scale {
            Scale::Linear => linear_marks(min.min(0.0), self.end.unwrap_or(max * 1.02).max(0.0)),
            Scale::Log => log_marks(min / 1.02, max * 1.02),
            Scale::Nines => (0..=max.ceil().max(1.0) as u32).map(f64::from).collect(),
            Scale::Groups(names) => (0..names.len()).map(|group| group as f64).collect(),
        };
        let range = match &self.scale {
            Scale::Groups(names) => -0.5..names.len() as f64 - 0.5,
            _ => marks[0]..self.end.filter(|&end| end > 0.0).unwrap_or(marks[marks.len() - 1]),
        };
        let marks = marks.into_iter().filter(|&mark| mark <= range.end).collect();
        Self { range, marks, ..self.clone() }
    }

    fn position(&self, value: f64) -> f64 {
        if let Scale::Log = self.scale { value.ln() } else { value }
    }
}

fn linear_marks(min: f64, max: f64) -> Vec<f64> {
    let max = if max > min { max } else { min + 1.0 };
    let least = (max - min) / 7.0;
    let steps = [1.0, 2.0, 5.0, 10.0].map(|step| step * 10f64.powf(least.log10().floor()));
    let step = steps.into_iter().find(|&step| step >= least).unwrap_or(least);
    ((min / step).floor() as i32..=(max / step).ceil() as i32)
        .map(|n| f64::from(n) * step)
        .collect()
}

fn log_marks(min: f64, max: f64) -> Vec<f64> {
    let steps: &[f64] = if max / min > 200.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
    let decades = min.log10().floor() as i32 - 1..=max.log10().ceil() as i32 + 1;
    let all: Vec<_> = decades.flat_map(|n| steps.iter().map(move |s| s * 10f64.powi(n))).collect();
    all[all.partition_point(|&mark| mark <= min) - 1..=all.partition_point(|&mark| mark < max)]
        .into()
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let [start, end, at] = [self.range.start, self.range.end, *value].map(|v| self.position(v));
        from + ((at - start) / (end - start) * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.marks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, &value: &f64) -> String {
        match &self.scale {
            Scale::Linear | Scale::Log => figure(value),
            Scale::Nines => {
                let decimals = (value as usize).saturating_sub(2);
                format!("{:.decimals$}%", 100.0 - 10f64.powf(2.0 - value))
            }
            Scale::Groups(names) => names[value as usize].clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_round_and_cover_the_values() {
        let marks = |axis: Axis, values: &[f64]| axis.fitted(values.iter().copied()).marks;
        assert_eq!(marks(Axis::linear(""), &[3.0, 57.0, f64::NAN])[5..], [50.0, 60.0]);
        assert_eq!(marks(Axis::linear(""), &[0.0]).last(), Some(&1.0));
        assert_eq!(marks(Axis::log(""), &[57.0, 0.0]), [50.0, 100.0]);
        assert_eq!(marks(Axis::log(""), &[3.0, 900.0]), [1.0, 10.0, 100.0, 1000.0]);
        assert_eq!(marks(Axis::log(""), &[]), [0.5, 1.0, 2.0]);
        assert_eq!(Axis::nines("").format_ext(&4.0), "99.99%");
    }
}
