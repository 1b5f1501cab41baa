//! `memcached top`: a live view of servers, ours or memcached's, drawn from their `stats`.

mod families;
mod family_counts;
mod history;
mod hot_keys;
mod panels;
mod servers;
mod source;
mod terminal;
#[cfg(test)]
mod tests;
mod units;
mod view;
mod widgets;

use std::io::IsTerminal;
use std::mem::ManuallyDrop;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use anyhow::ensure;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};

use self::families::Selection;
use self::history::RateHistory;
use self::source::{StatsSample, StatsSource};
use super::client::Remote;
use crate::config::subcommands::TopArgs;

/// Between samples. The rates are per second, and each sample locks every shard of the server for a
/// moment.
const INTERVAL: Duration = Duration::from_secs(1);

/// A server that takes longer is shown as not answering.
const TIMEOUT: Duration = Duration::from_secs(2);

/// How soon a sample that has arrived is drawn.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// The number of a server, and what it has answered.
type Report = (usize, anyhow::Result<StatsSample>);

pub fn run(TopArgs { addresses, access }: TopArgs) -> anyhow::Result<()> {
    let (mut sources, mut servers) = (Vec::new(), Vec::new());
    for address in addresses {
        sources.push(StatsSource::new(Remote::new(&address, access.clone(), TIMEOUT)?));
        servers.push(RateHistory::new(address));
    }
    // One that answers is enough to begin with. If none does, the last one's error is the command's.
    let mut first = sources.iter_mut().map(StatsSource::sample).enumerate().peekable();
    while let Some((number, sample)) = first.next() {
        if sample.is_ok() || first.peek().is_none() {
            servers[number].push(Ok(sample?));
            break;
        }
    }
    ensure!(
        std::io::stdout().is_terminal(),
        "top needs a terminal; scripts can send stats, stats latency, stats families and stats hotkeys"
    );
    terminal::watch()?;
    // Each has a thread, so that a server which hangs holds up neither the others nor the keys.
    let (sender, reports) = mpsc::sync_channel(servers.len());
    for (number, source) in sources.into_iter().enumerate() {
        let (sender, has_sample) = (sender.clone(), servers[number].latest.is_some());
        std::thread::Builder::new().spawn(move || follow(number, source, has_sample, &sender))?;
    }
    // Dropping it would panic if standard error had gone with the terminal.
    let mut terminal = ManuallyDrop::new(ratatui::try_init()?);
    let result = watch(&mut terminal, servers, &reports);
    let restored = terminal::restore_terminal();
    result.and(restored.map_err(Into::into))
}

fn follow(number: usize, mut source: StatsSource, has_sample: bool, reports: &SyncSender<Report>) {
    if has_sample {
        std::thread::sleep(INTERVAL);
    }
    while reports.send((number, source.sample())).is_ok() {
        std::thread::sleep(INTERVAL);
    }
}

fn watch(
    terminal: &mut DefaultTerminal,
    mut servers: Vec<RateHistory>,
    reports: &Receiver<Report>,
) -> anyhow::Result<()> {
    const PAGE: usize = 10;
    let mut selection = Selection::default();
    let mut has_changed = true;
    loop {
        for (number, sample) in reports.try_iter() {
            servers[number].push(sample);
            has_changed = true;
        }
        if has_changed {
            terminal.draw(|frame| view::draw(frame, &servers, &mut selection))?;
        }
        has_changed = event::poll(LOOK_EVERY)?;
        let event = has_changed.then(event::read).transpose()?;
        let Some(key) = event.and_then(|event| event.as_key_press_event()) else { continue };
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('s') => selection = Selection { order: selection.order.next(), first: 0 },
            KeyCode::Down => selection.first += 1,
            KeyCode::Up => selection.first = selection.first.saturating_sub(1),
            KeyCode::PageDown => selection.first += PAGE,
            KeyCode::PageUp => selection.first = selection.first.saturating_sub(PAGE),
            _ => {}
        }
    }
}
