//! Searches for an order of one key's events that agrees with both the clock and the model.
//!
//! A client has one request in flight at a time, so a point in the search is just how far each
//! client has got, and what the key holds. Each point is visited once.

use std::collections::HashSet;
use std::fmt;

use crate::model::{Event, State};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Point {
    /// For each client, how many of its events are in the order so far.
    placed: Vec<usize>,
    state: State,
}

impl Point {
    fn depth(&self) -> usize {
        self.placed.iter().sum()
    }

    /// The events that may come next: those sent before every unplaced event was answered.
    fn candidates<'a>(&self, clients: &[Vec<&'a Event>]) -> Vec<&'a Event> {
        let mut next: Vec<_> = clients
            .iter()
            .zip(&self.placed)
            .filter_map(|(events, &placed)| events.get(placed).copied())
            .collect();
        let first_answer = next.iter().map(|event| event.answered).min().unwrap_or(0);
        next.retain(|event| event.sent < first_answer);
        next
    }
}

/// Where the longest legal order ends.
#[derive(Debug)]
pub struct Violation {
    depth: usize,
    state: State,
    pub impossible: Vec<Event>,
    /// The events that were answered last before that.
    context: Vec<Event>,
}

/// Checks a key that starts absent. Each client's events must be in the order it sent them.
pub fn check(history: &[Event]) -> Result<(), Violation> {
    let mut clients = vec![Vec::new(); history.iter().map(|event| event.client + 1).max().unwrap_or(0)];
    history.iter().for_each(|event| clients[event.client].push(event));

    let mut deepest = Point { placed: vec![0; clients.len()], state: None };
    let (mut stack, mut visited) = (vec![deepest.clone()], HashSet::new());
    while let Some(point) = stack.pop() {
        if point.depth() == history.len() {
            return Ok(());
        }
        let mut candidates = point.candidates(&clients);
        // The order of the answers is usually right, so the earliest goes on top of the stack.
        candidates.sort_by_key(|event| std::cmp::Reverse(event.answered));
        for event in candidates {
            let Some(state) = event.operation.apply(&point.state) else { continue };
            let mut next = Point { placed: point.placed.clone(), state };
            next.placed[event.client] += 1;
            if visited.insert(next.clone()) {
                stack.push(next);
            }
        }
        if point.depth() > deepest.depth() {
            deepest = point;
        }
    }

    let mut context: Vec<_> =
        clients.iter().zip(&deepest.placed).flat_map(|(events, &placed)| &events[..placed]).collect();
    context.sort_by_key(|event| event.answered);
    Err(Violation {
        depth: deepest.depth(),
        impossible: deepest.candidates(&clients).into_iter().cloned().collect(),
        context: context[context.len().saturating_sub(20)..].iter().map(|&&event| event.clone()).collect(),
        state: deepest.state,
    })
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "the longest legal order has {} events, ending with", self.depth)?;
        self.context.iter().try_for_each(|event| writeln!(out, "  {event:?}"))?;
        writeln!(out, "It leaves {:?}, and none of these can come next:", self.state)?;
        self.impossible.iter().try_for_each(|event| writeln!(out, "  {event:?}"))
    }
}
