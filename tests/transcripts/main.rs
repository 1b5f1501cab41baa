//! Plays the conversations in this directory. Its README describes their format.

#[path = "../support/mod.rs"]
mod support;

mod case;
mod pattern;
mod player;
mod wire;

use std::collections::BTreeSet;
use std::panic::{RefUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

use case::Case;
use player::{Cut, play};
use support::{Client, Server, env_or};
use wire::Direct;

#[test]
fn the_binary_answers_whole_requests() {
    against_the_binary(Cut::Nowhere);
}

#[test]
fn the_binary_answers_requests_in_pieces() {
    against_the_binary(Cut::Into(24));
}

#[test]
fn a_session_answers_the_same_wherever_a_request_is_cut() {
    check_each(case::all(), |case| {
        let play = |cut| play(case, Client::new(Direct::new(&case.flags)), cut);
        let lengths = play(Cut::Nowhere);
        play(Cut::Into(SHORT));
        for offset in lengths.into_iter().flat_map(offsets).collect::<BTreeSet<_>>() {
            play(Cut::At(offset));
        }
    });
}

/// A request up to this long is cut at every byte.
const SHORT: usize = 400;

/// For a long request: its head, its ending, and a sample of what lies between.
fn offsets(length: usize) -> Vec<usize> {
    if length <= SHORT {
        return (1..length).collect();
    }
    let mut random = fastrand::Rng::with_seed(env_or("SEED", 1) ^ length as u64);
    (1..40).chain(length - 3..length).chain((0..8).map(|_| random.usize(1..length))).collect()
}

fn against_the_binary(cut: Cut) {
    check_each(case::all().filter(|case| case.file != "clock.txt"), |case| {
        let server = Server::start(&case.flags);
        play(case, server.client(), cut);
    });
}

/// Goes on after a failure, so that one run names every case that fails.
fn check_each(cases: impl Iterator<Item = Case>, check: impl Fn(&Case) + RefUnwindSafe + Sync) {
    // A case is mostly waiting for its server, so several run at once.
    const THREADS: usize = 4;
    let (cases, failed) = (cases.collect::<Vec<_>>(), Mutex::new(Vec::new()));
    assert!(!cases.is_empty(), "no case was found");
    let check_share = |first| {
        for case in cases.iter().skip(first).step_by(THREADS) {
            if catch_unwind(|| check(case)).is_err() {
                failed.lock().unwrap().push(format!("{}: {}", case.file, case.name));
            }
        }
    };
    thread::scope(|scope| (0..THREADS).for_each(|first| _ = scope.spawn(move || check_share(first))));
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "these cases failed: {failed:#?}");
}
