//! `stats families`.

use openssl::sha::sha256;

use super::lines::{Report, Value};
use crate::cache::{FamilyStats, KeyPattern, Now};
use crate::config::Settings;
use crate::service::Service;
use crate::service::escape::{family_label, readable};

pub fn families(report: &mut Report, service: &Service, now: Now) {
    let families = service.cache.policy.family_stats(now);
    // The families within a reserve come last, each with its reserve's rank.
    let within = (1_u64..)
        .zip(&families)
        .flat_map(|(rank, reserve)| reserve.within.iter().map(move |one| (one, Some(rank))));
    for (rank, (family, within)) in (1..).zip(families.iter().map(|family| (family, None)).chain(within)) {
        let prefix = format!("family_{rank}_");
        report.add_all(&prefix, ["prefix", "infix", "suffix"].into_iter().zip(pattern_of(family)));
        report.add_all(&prefix, figures_of(family));
        report.add_all(&prefix, [("label", label_of(family, &service.settings))]);
        report.add_all(&prefix, within.map(|rank| ("within", rank)));
    }
}

/// Its prefix, its infix and its suffix, each as one word.
fn pattern_of(family: &FamilyStats) -> [String; 3] {
    match &family.pattern {
        // A plain star stands for the keys of no family, so a star in a key is escaped.
        Some(KeyPattern { prefix, infix, suffix, .. }) => {
            [prefix, infix, suffix].map(|part| readable(part).to_string().replace('*', "%2A"))
        }
        None => ["*".into(), String::new(), String::new()],
    }
}

/// Its name in `/metrics`, which has no password. A pattern is made of parts of keys, and those may name a person. So
/// only a digest of it is shown, unless the operator has written it or asked for it.
pub fn label_of(family: &FamilyStats, settings: &Settings) -> String {
    /// Enough that a server's few dozen families all get different digests.
    const DIGEST_BYTES: usize = 6;
    let [prefix, infix, suffix] = pattern_of(family);
    if family.pattern.is_none() {
        return prefix;
    }
    let pattern = family_label(&prefix, &infix, &suffix);
    let keys_are_public = settings.allows_dumps && !settings.needs_authentication();
    if settings.metrics_show_patterns || family.reserve.is_some() && keys_are_public {
        return pattern;
    }
    sha256(pattern.as_bytes())[..DIGEST_BYTES].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn figures_of(family: &FamilyStats) -> impl Iterator<Item = (&'static str, Value)> + use<> {
    let on_flash = family.on_flash.map(|(items, bytes)| [("flash_items", items), ("flash_bytes", bytes)]);
    let held =
        [("items", family.items), ("bytes", family.bytes)].into_iter().chain(on_flash.into_iter().flatten());
    let counts = held.chain(family.counts.named());
    let age = f64::from(family.eviction_age_millis.unwrap_or(0.0)) / 1000.0;
    let eviction = [
        ("eviction_age", Value::Decimal(age, 3)),
        ("written", Value::Decimal(family.written_share, 3)),
        ("protected", family.is_protected.into()),
    ];
    let reserve = family.reserve.as_ref().map(|reserve| {
        [("reserve", reserve.size), ("reserve_used", reserve.used), ("reserve_yields", reserve.yields)]
    });
    let as_value = |(name, count): (_, u64)| (name, count.into());
    counts.map(as_value).chain(eviction).chain(reserve.into_iter().flatten().map(as_value))
}
