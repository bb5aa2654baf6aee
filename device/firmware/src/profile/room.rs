//! What to do about a drive whose garbage collection has no room.

use flashrig_flash::{Bytes, ConfigError};

use super::keys::{BLOCKS, CAPACITY, OVERPROVISION};
use super::values::show_size;
use super::{Builder, Profile};

/// The most blocks that a plane gets beyond its over-provisioning: this many, and this share.
const MOST_ADDED_BLOCKS: u32 = 2;
const MOST_ADDED_SHARE: f64 = 0.03;

pub(super) fn has_no_room(profile: &Profile) -> bool {
    matches!(profile.flash.validate(), Err(ConfigError::NoRoom { .. }))
}

/// Rounds the blocks up a little further, where a small capacity just misses the room it needs.
pub(super) fn add_blocks(profile: &mut Profile) -> Option<String> {
    let before = profile.flash.geometry.blocks;
    let most = MOST_ADDED_BLOCKS.min((f64::from(before) * MOST_ADDED_SHARE) as u32);
    let mut larger = (1..=most).filter(|_| has_no_room(profile)).map(|added| {
        let mut larger = profile.clone();
        larger.flash.geometry.blocks = before.saturating_add(added);
        larger
    });
    *profile = larger.find(|larger| larger.flash.validate().is_ok())?;
    let share = 1.0 - profile.flash.capacity as f64 / profile.raw_bytes();
    let asked = std::mem::replace(&mut profile.overprovision, share);
    let (blocks, capacity) = (profile.flash.geometry.blocks, Bytes(profile.flash.capacity));
    Some(format!(
        "planes have {blocks} blocks, not {before}, so that {capacity} leaves garbage collection \
         room; {OVERPROVISION} is then {share:.3}, not {asked}"
    ))
}

/// Says which one setting more would make the drive work. Each that it names has been tried, since
/// the key that follows from the others decides whether a setting helps.
pub(super) fn mends(builder: &Builder, refused: &Profile) -> String {
    let first = |key, values: &mut dyn Iterator<Item = String>| {
        let works = |value: &String| {
            let derived = builder.clone().set(key, value).and_then(Builder::derive);
            derived.is_ok_and(|(profile, _)| profile.check().is_ok())
        };
        values.filter(works).map(|value| format!("--set {key}={value}")).next()
    };
    let percents = (1..=90).filter(|percent| f64::from(*percent) / 100.0 > refused.overprovision);
    let mut shares = percents.map(|percent| format!("{percent}%"));
    // Eight steps to each power of two, from 1 MiB on, with the nearest first.
    let mut sizes = Vec::from_iter((17..42).flat_map(|power| (8..16u64).map(move |n| n << power)));
    let distance = |size: &u64| (*size as f64 / refused.flash.capacity as f64).ln().abs();
    sizes.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    let blocks = u64::from(refused.flash.geometry.blocks);
    let steps = (0..28).flat_map(|power| (8..16u64).map(move |n| n << power));
    let mut more_blocks = steps.filter(|more| *more > blocks).map(|more| more.to_string());

    let capacity = first(CAPACITY, &mut sizes.into_iter().map(show_size));
    // A share is refused where the capacity and the blocks have both been given.
    let flash = first(OVERPROVISION, &mut shares).or_else(|| first(BLOCKS, &mut more_blocks));
    match Vec::from_iter(flash.into_iter().chain(capacity)) {
        none if none.is_empty() => {
            format!("raise both {CAPACITY} and {OVERPROVISION}, and leave {BLOCKS} to follow")
        }
        found => format!("add {}", found.join(" or ")),
    }
}
