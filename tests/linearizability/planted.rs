//! The checker must catch planted faults, and accept the legal history closest to each.

use crate::checker::check;
use crate::model::Operation::{self, *};
use crate::model::{Content, Event};
use crate::support::{CasOutcome, piece};

/// Each event is `(sent, answered, operation)`, from a client of its own.
fn history<const N: usize>(events: [(u64, u64, Operation); N]) -> Vec<Event> {
    let event = |(client, (sent, answered, operation))| Event { client, sent, answered, operation };
    events.into_iter().enumerate().map(event).collect()
}

fn value(id: u64) -> Content {
    Content::Pieces(vec![id])
}

#[test]
fn a_stale_read_is_caught() {
    let read_at =
        |sent| history([(1, 2, Set(value(1))), (3, 5, Set(value(2))), (sent, 7, Get(Some(value(1))))]);
    check(&read_at(4)).expect("a read that overlaps a write may see the old value");
    let violation = check(&read_at(6)).unwrap_err();
    assert!(matches!(violation.impossible[..], [Event { sent: 6, .. }]), "{violation}");
}

#[test]
fn an_old_value_after_a_new_one_is_caught_during_a_slow_write() {
    let reads = |first, second| {
        let [first, second] = [first, second].map(|id| Get(Some(value(id))));
        history([(1, 2, Set(value(1))), (3, 8, Set(value(2))), (4, 5, first), (6, 7, second)])
    };
    check(&reads(1, 2)).unwrap();
    check(&reads(2, 1)).unwrap_err();
}

#[test]
fn a_resurrected_value_is_caught() {
    for gone in [Get(None), Delete { found: true }, Touch { found: false }, Wipe] {
        let then = |last| history([(1, 2, Set(value(1))), (3, 4, gone.clone()), (5, 6, last)]);
        check(&then(Get(None))).expect("an item may vanish");
        check(&then(Get(Some(value(1))))).unwrap_err();
        check(&then(Add { new: value(2), stored: false })).unwrap_err();
    }
}

#[test]
fn a_lost_increment_is_caught() {
    let incr = |result| Incr { delta: 1, result: Some(result) };
    let results = |a, b| history([(1, 2, Set(Content::Number(10))), (3, 6, incr(a)), (4, 5, incr(b))]);
    check(&results(11, 12)).unwrap();
    check(&results(12, 11)).unwrap();
    check(&results(11, 11)).unwrap_err();
}

#[test]
fn a_lost_append_is_caught() {
    let reading = |pieces: &[u64]| {
        let [a, b] = [2, 3].map(|piece| Append { piece, found: true });
        history([
            (1, 2, Set(value(1))),
            (3, 6, a),
            (4, 5, b),
            (7, 8, Get(Some(Content::Pieces(pieces.into())))),
        ])
    };
    check(&reading(&[1, 3, 2])).unwrap();
    check(&reading(&[1, 3])).unwrap_err();
}

#[test]
fn a_cas_race_needs_exactly_one_winner() {
    use CasOutcome::{Exists, Stored};
    let cas = |id, outcome| Cas { seen: value(1), new: value(id), outcome };
    let outcomes = |a, b| history([(1, 2, Set(value(1))), (3, 6, cas(2, a)), (4, 5, cas(3, b))]);
    check(&outcomes(Stored, Exists)).unwrap();
    check(&outcomes(Stored, Stored)).unwrap_err();
    check(&outcomes(Exists, Exists)).unwrap_err();
}

#[test]
fn a_torn_value_is_caught() {
    let (old, new) = (piece::make(1, 50_000), piece::make(2, 50_000));
    assert_eq!(piece::ids(&[&old[..], &new[..]].concat()), Some(vec![1, 2]));
    assert_eq!(piece::ids(&[&old[..32_768], &new[32_768..]].concat()), None);
    assert_eq!(piece::ids(&old[..49_999]), None);
}
