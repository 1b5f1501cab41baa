//! `memcached top`: a live view of a server, ours or memcached's, drawn from its `stats`.

mod families;
mod history;
mod hot_keys;
mod source;
mod terminal;
#[cfg(test)]
mod tests;
mod units;
mod view;
mod widgets;

use std::io::IsTerminal;
use std::mem::ManuallyDrop;
use std::time::{Duration, Instant};

use anyhow::ensure;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};

use self::history::RateHistory;
use self::source::StatsSource;
use super::client::Remote;
use crate::config::subcommands::ServerArgs;

/// Between samples. The rates are per second, and each sample locks every shard of the server for a
/// moment.
const INTERVAL: Duration = Duration::from_secs(1);

/// The screen stands still while a server doesn't answer, so that isn't waited for long.
const TIMEOUT: Duration = Duration::from_secs(2);

pub fn run(ServerArgs { address, access }: ServerArgs) -> anyhow::Result<()> {
    let mut source = StatsSource::new(Remote::new(&address, access, TIMEOUT)?);
    let mut history = RateHistory::default();
    history.push(Ok(source.sample()?));
    ensure!(
        std::io::stdout().is_terminal(),
        "top needs a terminal; scripts can send stats, stats latency, stats families and stats hotkeys"
    );
    terminal::watch()?;
    // Dropping it would panic if standard error had gone with the terminal.
    let mut terminal = ManuallyDrop::new(ratatui::try_init()?);
    let result = watch(&mut terminal, &address, source, history);
    let restored = terminal::restore_terminal();
    result.and(restored.map_err(Into::into))
}

fn watch(
    terminal: &mut DefaultTerminal,
    address: &str,
    mut source: StatsSource,
    mut history: RateHistory,
) -> anyhow::Result<()> {
    let mut next_sample = Instant::now() + INTERVAL;
    loop {
        terminal.draw(|frame| view::draw(frame, address, &history))?;
        if !event::poll(next_sample.saturating_duration_since(Instant::now()))? {
            history.push(source.sample());
            next_sample = Instant::now() + INTERVAL;
        } else if let Some(key) = event::read()?.as_key_press_event() {
            let is_interrupt =
                key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
            if is_interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                return Ok(());
            }
        }
    }
}
