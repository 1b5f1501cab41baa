//! `--reserve PREFIX=SIZE`.

use super::values::{show_size, size};
use crate::cache::{CacheOptions, MAX_RESERVES, Reserve};

/// As it was given, since `-m` may come later.
#[derive(Clone, Copy, Debug)]
pub enum ReserveSize {
    Bytes(usize),
    Percent(f64),
}

/// Where a prefix is given again, the later size counts.
pub type ReserveSizes = std::collections::BTreeMap<Box<[u8]>, ReserveSize>;

pub fn parse(value: &str, reserves: &mut ReserveSizes) -> Result<(), String> {
    let (prefix, amount) =
        value.rsplit_once('=').ok_or("expected PREFIX=SIZE, such as sess:=32m or sess:=25%")?;
    let amount = match amount.strip_suffix('%').map(|percent| percent.trim().parse()) {
        Some(Ok(percent)) if percent > 0.0 && percent <= 100.0 => ReserveSize::Percent(percent),
        Some(_) => return Err("expected a percentage above 0 and up to 100".into()),
        None => ReserveSize::Bytes(size(amount, 1, 1 << 10..=1 << 40)? as usize),
    };
    let prefix = super::access::prefix(prefix.trim())?;
    if prefix.is_empty() {
        return Err("expected a prefix before the =".into());
    }
    reserves.insert(prefix, amount);
    if reserves.len() > MAX_RESERVES {
        Err(format!("there can be {MAX_RESERVES} reserves at most"))
    } else {
        Ok(())
    }
}

/// Puts them in the options, if they leave an eighth of the memory for everyone.
pub fn settle(reserves: &ReserveSizes, cache: &mut CacheOptions, has_flash: bool) -> Result<(), String> {
    let bytes = |amount| match amount {
        ReserveSize::Bytes(bytes) => bytes,
        ReserveSize::Percent(percent) => (cache.memory as f64 * percent / 100.0) as usize,
    };
    cache.reserves = reserves
        .iter()
        .map(|(prefix, &amount)| Reserve { prefix: prefix.clone(), bytes: bytes(amount) })
        .collect();
    let reserved: usize = cache.reserves.iter().map(|reserve| reserve.bytes).sum();
    let flash_index = if has_flash { cache.flash_index_size() } else { 0 };
    let excess = (reserved + cache.max_item_size + flash_index).saturating_sub(cache.memory / 8 * 7);
    if reserved == 0 || excess == 0 {
        return Ok(());
    }
    let parts = [("--reserve", reserved), ("-I", cache.max_item_size), ("ext_index_limit", flash_index)];
    let show = |bytes: usize| show_size(bytes.next_multiple_of(1 << 10) as u64);
    let listed: Vec<_> = parts
        .iter()
        .filter(|part| part.1 > 0)
        .map(|&(name, bytes)| format!("{name} {}", show(bytes)))
        .collect();
    let enough: Vec<_> = parts.iter().filter(|part| part.1 > excess).map(|part| part.0).collect();
    let to_lower = if enough.is_empty() { "them together".into() } else { enough.join(" or ") };
    Err(format!(
        "{} add up to more than 7/8 of -m {}; lower {to_lower} by {}, or raise -m",
        listed.join(", "),
        cache.memory >> 20,
        show(excess)
    ))
}
