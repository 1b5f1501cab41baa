//! `stats families`.

use super::lines::{Report, Value};
use crate::cache::{FamilyStats, KeyPattern, Now};
use crate::service::Service;
use crate::service::escape::{family_label, readable};

pub fn families(report: &mut Report, service: &Service, now: Now) {
    for (rank, family) in (1..).zip(service.cache.family_stats(now)) {
        let prefix = format!("family_{rank}_");
        report.add_all(&prefix, ["prefix", "infix", "suffix"].into_iter().zip(pattern_of(&family)));
        report.add_all(&prefix, figures_of(&family));
    }
}

/// Its prefix, its infix and its suffix, each as one word.
fn pattern_of(family: &FamilyStats) -> [String; 3] {
    match &family.pattern {
        // Only the rest may be shown as a star.
        Some(KeyPattern { prefix, infix, suffix, .. }) => {
            [prefix, infix, suffix].map(|part| readable(part).to_string().replace('*', "%2A"))
        }
        None => ["*".into(), String::new(), String::new()],
    }
}

/// Its whole pattern, with a star for each variable part.
pub fn label_of(family: &FamilyStats) -> String {
    let [prefix, infix, suffix] = pattern_of(family);
    if family.pattern.is_none() { prefix } else { family_label(&prefix, &infix, &suffix) }
}

pub fn figures_of(family: &FamilyStats) -> impl Iterator<Item = (&'static str, Value)> + use<> {
    let counts = [("items", family.items), ("bytes", family.bytes)].into_iter().chain(family.counts.named());
    let age = f64::from(family.eviction_age_millis.unwrap_or(0.0)) / 1000.0;
    let eviction = [("eviction_age", Value::Decimal(age, 3)), ("protected", family.is_protected.into())];
    let reserve = family.reserve.as_ref().map(|reserve| {
        [("reserve", reserve.size), ("reserve_used", reserve.used), ("reserve_yields", reserve.yields)]
    });
    let as_value = |(name, count): (_, u64)| (name, count.into());
    counts.map(as_value).chain(eviction).chain(reserve.into_iter().flatten().map(as_value))
}
