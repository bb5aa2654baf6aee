//! Values with units, as profiles and options write them.

use flashrig_flash::Nanos;

const TIME_UNITS: [(&str, u64); 6] = [
    ("h", 3_600_000_000_000),
    ("m", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1000),
    ("ns", 1),
];

/// Splits `12.5 MiB` into an exact fraction and its unit in lower case.
fn split(text: &str) -> Option<(u128, u128, String)> {
    let text = text.trim().replace('_', "");
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (whole, fraction) = text[..end].split_once('.').unwrap_or((&text[..end], ""));
    let digits = format!("{whole}{fraction}").parse::<u64>().ok()?;
    let scale = 10u128.checked_pow(fraction.len() as u32)?;
    Some((digits.into(), scale, text[end..].trim().to_lowercase()))
}

fn scaled(digits: u128, scale: u128, unit: u64) -> Option<u64> {
    ((digits * u128::from(unit) + scale / 2) / scale).try_into().ok()
}

/// Reads a duration such as `40us` or `1.5ms`. A bare number other than 0 counts in `bare`, and
/// is refused if there is none.
pub fn parse_duration(text: &str, bare: Option<Nanos>) -> Result<Nanos, String> {
    let parse = || {
        let (digits, scale, unit) = split(text)?;
        let unit = match unit.replace(['µ', 'μ'], "u").replace("sec", "s").as_str() {
            "" if digits == 0 => 1,
            "" => bare?.0,
            "min" => TIME_UNITS[1].1,
            unit => TIME_UNITS.iter().find(|known| known.0 == unit)?.1,
        };
        Some(scaled(digits, scale, unit))
    };
    let nanos = parse().ok_or_else(|| {
        format!("{text:?} is not a duration; give a number and ns, us, ms, s, m or h, such as 40us")
    })?;
    // The margin lets callers add and scale durations.
    let duration = nanos.filter(|&nanos| nanos < 1 << 60).map(Nanos);
    duration.ok_or_else(|| format!("{text:?} is past the limit of 36 years"))
}

/// Reads a size. `4k`, `4K` and `4KiB` are 4,096 bytes, and `4kB` is 4,000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let parse = || {
        let (digits, scale, unit) = split(text)?;
        let Some(power) = "kmgtp".find(unit.chars().next().unwrap_or('b')) else {
            return matches!(&*unit, "" | "b").then(|| scaled(digits, scale, 1))?;
        };
        let base: u64 = match &unit[1..] {
            "" | "i" | "ib" => 1024,
            "b" => 1000,
            _ => return None,
        };
        scaled(digits, scale, base.pow(power as u32 + 1))
    };
    parse().ok_or_else(|| format!("{text:?} is not a size; give one such as 4096, 4k or 16GiB"))
}

pub(super) fn parse_bandwidth(text: &str) -> Result<Option<u64>, String> {
    let lower = text.trim().to_lowercase();
    if lower == "unlimited" {
        return Ok(None);
    }
    // A small b means bits to many.
    let bytes = lower.strip_suffix("/s").filter(|_| !text.contains("b/s") || text == lower);
    bytes.and_then(|bytes| parse_size(bytes).ok()).map(Some).ok_or_else(|| {
        format!("{text:?} is not a bandwidth in bytes; give one such as 3.2GB/s, or unlimited")
    })
}

pub(super) fn parse_share(text: &str) -> Result<f64, String> {
    let share = match text.trim().strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.trim().parse(),
    };
    let share = share.ok().filter(|share| (0.0..1.0).contains(share));
    share.ok_or_else(|| format!("{text:?} is not a share below 1; give one such as 0.25 or 25%"))
}

pub(super) fn parse_count<T: TryFrom<u64>>(text: &str, most: u64) -> Result<T, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=most).contains(count));
    let count = count.and_then(|count| T::try_from(count).ok());
    count.ok_or_else(|| format!("{text:?} is not a whole number from 1 to {most}"))
}

pub(super) fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

pub(super) fn parse_choice(text: &str, choices: &[&str]) -> Result<String, String> {
    let plain = |name: &str| name.trim().to_lowercase().replace(['_', '-'], "");
    let choice = choices.iter().find(|choice| plain(choice) == plain(text));
    let choice = choice.ok_or_else(|| format!("{text:?} is not one of {}", choices.join(", ")))?;
    Ok(choice.to_string())
}

/// The amount in the first unit that divides it.
fn exact(amount: u64, units: &[(&str, u64)]) -> String {
    match units.iter().find(|unit| amount.is_multiple_of(unit.1)) {
        Some((name, unit)) if amount > 0 => format!("{}{name}", amount / unit),
        _ => amount.to_string(),
    }
}

pub(super) fn show_duration(duration: Nanos) -> String {
    exact(duration.0, &TIME_UNITS[2..])
}

pub(super) fn show_size(bytes: u64) -> String {
    exact(bytes, &[("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)])
}

pub(super) fn show_bandwidth(rate: Option<u64>) -> String {
    let units = [("GB", 1_000_000_000), ("MB", 1_000_000), ("kB", 1000), ("B", 1)];
    rate.map_or("unlimited".into(), |rate| exact(rate, &units) + "/s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit() {
        for (text, nanos) in [("40us", 40_000), ("1.5 MS", 1_500_000), ("7µs", 7000), ("0", 0)] {
            assert_eq!(parse_duration(text, None), Ok(Nanos(nanos)));
        }
        for text in ["40", "-1us", "1,5ms", "us", "", "1.2.3s", "99999999999h"] {
            assert!(parse_duration(text, None).is_err(), "{text}");
        }
        assert!(parse_duration("320000h", None).is_ok());
        assert!(parse_duration("321000h", None).unwrap_err().contains("36 years"));
        assert_eq!(parse_duration("3", Some(Nanos(10))), Ok(Nanos(30)));
    }

    #[test]
    fn sizes_are_binary_unless_they_say_otherwise() {
        for (text, bytes) in [("4k", 4096), ("1.5GiB", 3 << 29), ("2 MB", 2_000_000), ("9", 9)] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["4x", "k", "4é", "4kk", "99999999PiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(parse_bandwidth("3.2GB/s"), Ok(Some(3_200_000_000)));
        assert!(parse_bandwidth("32Gb/s").is_err());
    }
}
