//! The panels that describe a single server.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::widgets::{LineGauge, Paragraph, Table};

use super::history::RateHistory;
use super::source::StatsSample;
use super::units::{bytes, count, micros};
use super::widgets::{ACCENT, panel, row, unavailable};
use crate::cache::SIZING_PERCENTS;
use crate::cli::client::{EVICTIONS, StatsMap};
use crate::stats::CommandKind;

/// A bar for each size, as long as its hit ratio.
pub fn draw_sizing(frame: &mut Frame, area: Rect, StatsSample { general, sizing, .. }: &StatsSample) {
    let block = panel("hit ratio with other -m");
    match sizing.text("status") {
        Some("ready") => {}
        Some("collecting") => {
            return frame.render_widget(Paragraph::new("Still collecting.").block(block), area);
        }
        _ => return frame.render_widget(unavailable(block, false), area),
    }
    let lines = Layout::vertical([Length(1); SIZING_PERCENTS.len()]).split(block.inner(area));
    frame.render_widget(block, area);
    for (percent, &line) in SIZING_PERCENTS.into_iter().zip(&*lines) {
        let ratio = sizing.number(&format!("hit_ratio_at_{percent}_pct")).clamp(0.0, 1.0);
        let size = bytes(general.number("limit_maxbytes") * f64::from(percent) / 100.0);
        let label = Line::from(format!("{size:>8} {:5.1}%", ratio * 100.0));
        let bar = LineGauge::default().filled_symbol("\u{2588}").unfilled_symbol(" ").filled_style(ACCENT);
        frame.render_widget(bar.ratio(ratio).label(if percent == 100 { label.bold() } else { label }), line);
    }
}

/// The lines on the flash tier and on compression, for a server that has those.
pub fn tier_notes(sample: &StatsSample, history: &RateHistory) -> Text<'static> {
    Text::from_iter(flash_lines(&sample.flash, history).chain(compression_line(&sample.compression, history)))
}

fn flash_lines(flash: &StatsMap, history: &RateHistory) -> impl Iterator<Item = Line<'static>> {
    let size = |name| bytes(flash.number(name));
    let state = format!(
        "{} live, {} dead, {} written in 24 h, amplification {:.1}",
        size("live_bytes"),
        size("dead_bytes"),
        size("last_day_bytes_written"),
        flash.number("write_amplification"),
    );
    let reasons = [
        ("space", "lost_to_space"),
        ("disk", "lost_to_slow_disk"),
        ("budget", "lost_to_budget"),
        ("faults", "lost_to_faults"),
    ];
    let losses = reasons.map(|(reason, name)| {
        format!("{reason} {}", count(history.rate_in(|sample| &sample.flash, &[name])))
    });
    let reads = format!("read p99 {}, lost/s: {}", micros(flash.number("read_p99_us")), losses.join(", "));
    let lines = [note("flash", state), note("     ", reads)];
    lines.into_iter().take(if flash.0.is_empty() { 0 } else { 2 })
}

fn compression_line(compression: &StatsMap, history: &RateHistory) -> Option<Line<'static>> {
    let [plain, stored] = ["plain_bytes", "stored_bytes"].map(|name| bytes(compression.number(name)));
    let cpu = history
        .rate_in(|sample| &sample.compression, &["compress_seconds", "expand_seconds", "train_seconds"]);
    let state = format!(
        "{plain} held in {stored}, ratio {:.1}, CPU {:.0}%",
        compression.number("ratio"),
        cpu * 100.0
    );
    (compression.text("status") == Some("on") || compression.number("items") > 0.0)
        .then(|| note("compression", state))
}

fn note(subject: &'static str, text: String) -> Line<'static> {
    Line::from(vec![subject.bold(), " ".into(), text.into()])
}

pub fn draw_traffic(frame: &mut Frame, area: Rect, history: &RateHistory) {
    let rows = [
        row("gets", [count(history.rate(&["cmd_get"]))]),
        row("sets", [count(history.rate(&["cmd_set"]))]),
        row("deletes", [count(history.rate(&["delete_hits", "delete_misses"]))]),
        row("evictions", [count(history.rate(&EVICTIONS))]),
        row("in", [bytes(history.rate(&["bytes_read"]))]),
        row("out", [bytes(history.rate(&["bytes_written"]))]),
        row("CPU", [format!("{:.0}%", history.rate(&["rusage_user", "rusage_system"]) * 100.0)]),
    ];
    frame.render_widget(Table::new(rows, [Length(9), Length(8)]).block(panel("per second")), area);
}

pub fn draw_memory(frame: &mut Frame, area: Rect, StatsSample { general, memory, .. }: &StatsSample) {
    let sizes = [
        ("index", general, "hash_bytes"),
        ("on flash", general, "extstore_bytes_used"),
        ("chunk slack", memory, "chunk_slack_bytes"),
        ("in transit", memory, "transit_bytes"),
        ("free", memory, "free_bytes"),
        ("resident", memory, "resident_bytes"),
    ];
    let limit = general.number("limit_maxbytes");
    let title = format!("{:.0}% of {}", general.number("bytes") / limit.max(1.0) * 100.0, bytes(limit));
    let known = sizes.into_iter().filter(|(_, group, name)| group.text(name).is_some());
    let rows = [row("items", [count(general.number("curr_items"))])].into_iter();
    let rows = rows.chain(known.map(|(label, group, name)| row(label, [bytes(group.number(name))])));
    frame.render_widget(Table::new(rows, [Length(11), Length(8)]).block(panel(title)), area);
}

pub fn draw_latency(frame: &mut Frame, area: Rect, latency: &StatsMap) {
    let block = panel("time in the server");
    let columns = ["p50", "p99", "p999", "max"];
    if latency.0.is_empty() {
        return frame.render_widget(unavailable(block, false), area);
    }
    let times = |kind: &str| columns.map(|column| micros(latency.number(&format!("{kind}_{column}_us"))));
    let rows = CommandKind::ALL
        .map(CommandKind::name)
        .into_iter()
        .filter(|kind| latency.number(&format!("{kind}_count")) > 0.0)
        .map(|kind| row(kind, times(kind)));
    let table = Table::new(rows, [Fill(1), Length(6), Length(6), Length(6), Length(6)]);
    frame.render_widget(table.header(row("", columns.map(String::from)).bold()).block(block), area);
}
