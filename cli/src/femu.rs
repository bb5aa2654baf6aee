//! `--femu`: the options of FEMU's black-box device, as profile keys.

use std::collections::BTreeMap;

use crate::exit::wrong_input;

/// The options that shape a drive, with FEMU's defaults.
const NUMBERS: [(&str, u64); 14] = [
    ("devsz_mb", 1024),
    ("secsz", 512),
    ("secs_per_pg", 8),
    ("pgs_per_blk", 256),
    ("blks_per_pl", 256),
    ("pls_per_lun", 1),
    ("luns_per_ch", 8),
    ("nchs", 8),
    ("pg_rd_lat", 40_000),
    ("pg_wr_lat", 200_000),
    ("blk_er_lat", 2_000_000),
    ("ch_xfer_lat", 0),
    ("gc_thres_pcent", 75),
    ("gc_thres_pcent_high", 95),
];
/// Options that say what flashrig is anyway, if they have this value.
const AGREED: [(&str, u64); 3] = [("femu_mode", 1), ("namespaces", 1), ("lba_index", 0)];
/// The highest watermark that a profile takes.
const MOST_FREE: f64 = 0.9;
const MAX_NUMBER: u64 = u32::MAX as u64;

#[derive(Default)]
pub(crate) struct Translation {
    /// On top of the `femu` profile.
    pub(crate) settings: Vec<(&'static str, String)>,
    /// The options that are not honoured, each with what happens instead.
    pub(crate) notices: Vec<String>,
}

/// Takes the options as FEMU's scripts write them, with or without `-device femu,` before them.
pub(crate) fn translate(text: &str) -> anyhow::Result<Translation> {
    let (mut given, mut result) = (BTreeMap::new(), Translation::default());
    let text = text.to_lowercase();
    let words = text.split(|c: char| c.is_whitespace() || ",\\\"'".contains(c));
    for word in words.filter(|word| !matches!(*word, "" | "-device" | "femu")) {
        let refuse = |cause: &str| wrong_input(format!("--femu: {word:?} {cause}"));
        let (name, value) = word.split_once('=').ok_or_else(|| refuse("is not NAME=VALUE"))?;
        let number =
            value.strip_prefix("0x").map_or(value.parse(), |hex| u64::from_str_radix(hex, 16));
        let number = number.ok().filter(|&number| number <= MAX_NUMBER);
        match name {
            _ if name == "queues" || NUMBERS.iter().any(|known| known.0 == name) => {
                given
                    .insert(name, number.ok_or_else(|| refuse("needs a whole number of 32 bits"))?);
            }
            _ if AGREED.iter().any(|&agreed| Some(agreed) == number.map(|n| (name, n))) => {}
            "femu_mode" => {
                return Err(refuse(
                    "is not the black-box mode, which is 1; for no delay use --profile ram",
                ));
            }
            _ => result.notices.push(format!("{word} is not honoured")),
        }
    }
    let get = |name: &str| {
        let default = NUMBERS.iter().find(|known| known.0 == name).map(|known| known.1);
        given.get(name).copied().or(default).expect("the option is known")
    };
    let page = get("secsz") * get("secs_per_pg");
    let shape = [
        ("geometry.channels", "nchs"),
        ("geometry.dies", "luns_per_ch"),
        ("geometry.planes", "pls_per_lun"),
        ("geometry.pages", "pgs_per_blk"),
        ("geometry.blocks", "blks_per_pl"),
    ];
    let times =
        [("nand.read", "pg_rd_lat"), ("nand.program", "pg_wr_lat"), ("nand.erase", "blk_er_lat")];
    result.settings.extend(shape.map(|(key, name)| (key, get(name).to_string())));
    result.settings.extend(times.map(|(key, name)| (key, format!("{}ns", get(name)))));
    result.settings.extend([
        ("geometry.page_size", page.to_string()),
        ("nand.transfer", format!("{}ns", get("ch_xfer_lat") * 4096 / page.max(1))),
        ("capacity", format!("{}MiB", get("devsz_mb"))),
    ]);
    result.settings.extend(given.get("queues").map(|n| ("controller.queues", n.to_string())));
    if page > 4096 {
        result
            .notices
            .push(format!("pages have {page} bytes, but flashrig maps them in 4KiB units"));
    }

    let raw = shape.iter().fold(page as f64, |bytes, (_, name)| bytes * get(name) as f64);
    let spare = 1.0 - (get("devsz_mb") << 20) as f64 / raw;
    // FEMU gives the share of all blocks that is in use, and a profile that of the spare ones that
    // is free. If the background mark is out of reach, the forced one stands for both.
    let mut forced = None;
    for (key, name) in [("gc.forced", "gc_thres_pcent_high"), ("gc.background", "gc_thres_pcent")] {
        let percent = get(name);
        if percent > 100 {
            return Err(wrong_input(format!("--femu: {name} is {percent}; give 0 to 100")));
        }
        let free = (1.0 - percent as f64 / 100.0) / spare;
        let free = Some(free).filter(|free| (0.0..=MOST_FREE).contains(free));
        if free.is_none() {
            result.notices.push(format!(
                "{name}={percent} is not honoured: a full drive would collect without end, so GC starts later"
            ));
        }
        let share = free.or(forced);
        result.settings.extend(share.map(|share| (key, share.to_string())));
        forced = share;
    }
    Ok(result)
}
