//! The screen. All of it fits in 80 columns and 24 rows, and a larger one shows more keys and more history.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::widgets::{Paragraph, RenderDirection, Sparkline};

use super::families::FamilyTable;
use super::history::RateHistory;
use super::hot_keys::HotKeyTable;
use super::source::StatsSample;
use super::units::{bytes, count, micros};
use super::widgets::{ACCENT, bar, cells, panel, table, unavailable};
use crate::cache::SIZING_PERCENTS;
use crate::cli::client::StatsMap;
use crate::stats::CommandKind;

/// From this width on, the hot keys have a column of their own.
const WIDE: u16 = 150;

/// The width of the sizing curve, and of what stands under it.
const RIGHT: u16 = 38;

/// In rows. The chart also gets those that nothing else needs.
const CHART: u16 = 6;
const PANELS: u16 = 8;

pub fn draw(frame: &mut Frame, address: &str, history: &RateHistory) {
    let Some(sample) = &history.latest else { return };
    let tiers = Text::from_iter(
        flash_lines(&sample.flash, history).chain(compression_line(&sample.compression, history)),
    );
    let families = FamilyTable::new(history);
    let hot_keys = HotKeyTable::new(history);

    let screen = frame.area();
    let is_wide = screen.width >= WIDE;
    let keys_width = if is_wide { screen.width * 2 / 5 } else { screen.width };
    let figures = PANELS + tiers.height() as u16;
    let [family_rows, key_rows] = [families.height(), hot_keys.height(keys_width)];
    let wanted =
        if is_wide { (figures + family_rows).max(key_rows) } else { figures + family_rows + key_rows };
    let lower_rows = wanted.min(screen.height.saturating_sub(CHART + 2));
    let [title, chart, gauges, lower] =
        Layout::vertical([Length(1), Fill(1), Length(1), Length(lower_rows)]).areas(screen);
    let [lower, keys] = if is_wide {
        Layout::horizontal([Fill(1), Length(keys_width)]).spacing(2).areas(lower)
    } else {
        let lists = lower_rows.saturating_sub(figures);
        let key_rows = key_rows.min((lists / 2).max(lists.saturating_sub(family_rows)));
        Layout::vertical([Fill(1), Length(key_rows)]).areas(lower)
    };
    let [panels, notes, family_area] =
        Layout::vertical([Length(PANELS), Length(tiers.height() as u16), Fill(1)]).areas(lower);

    frame.render_widget(headline(address, sample, history), title);
    draw_chart(frame, chart, sample, history);
    draw_gauges(frame, gauges, sample, history);
    let [traffic, memory, latency] =
        Layout::horizontal([Fill(18), Fill(20), Length(RIGHT)]).spacing(2).areas(panels);
    draw_traffic(frame, traffic, history);
    draw_memory(frame, memory, sample);
    draw_latency(frame, latency, &sample.latency);
    frame.render_widget(tiers, notes);
    families.draw(frame, family_area);
    hot_keys.draw(frame, keys);
}

fn draw_chart(frame: &mut Frame, area: Rect, sample: &StatsSample, history: &RateHistory) {
    let [chart, curve] = Layout::horizontal([Fill(1), Length(RIGHT)]).spacing(2).areas(area);
    draw_sizing(frame, curve, sample);
    let rate = history.requests.front().copied().unwrap_or(0);
    let requests =
        Sparkline::default().data(&history.requests).direction(RenderDirection::RightToLeft).fg(ACCENT);
    frame.render_widget(requests.block(panel(format!("{} requests/s", count(rate as f64)))), chart);
}

fn draw_gauges(frame: &mut Frame, area: Rect, sample: &StatsSample, history: &RateHistory) {
    let [hits, used] = Layout::horizontal([Fill(1), Length(RIGHT)]).spacing(2).areas(area);
    let ratio = history.hit_ratio();
    let label = ratio.map_or("no gets".into(), |ratio| format!("{:5.1}%", ratio * 100.0));
    frame.render_widget(bar(ratio.unwrap_or(0.0), format!("hit ratio {label}").bold().into()), hits);
    let stored = sample.general.number("bytes");
    let limit = sample.general.number("limit_maxbytes");
    let label = format!("items {} of {}", bytes(stored), bytes(limit));
    frame.render_widget(bar(stored / limit.max(1.0), label.bold().into()), used);
}

fn headline<'a>(
    address: &str,
    StatsSample { general, own, .. }: &StatsSample,
    history: &'a RateHistory,
) -> Line<'a> {
    if let Some(failure) = &history.failure {
        return Line::from(failure.as_str()).red();
    }
    let (name, version) = own
        .text("embercache_version")
        .map_or(("memcached", general.text("version")), |version| ("embercache", Some(version)));
    let up = general.number("uptime") as u64;
    let clients = general.number("curr_connections");
    let name = format!("{name} {}", version.unwrap_or(""));
    let state =
        format!("up {}d {:02}:{:02}  {clients} clients  q quits", up / 86_400, up / 3600 % 24, up / 60 % 60);
    Line::from(vec![name.fg(ACCENT).bold(), format!("  {state}  {address}").into()])
}

/// A bar for each size, as long as its hit ratio.
fn draw_sizing(frame: &mut Frame, area: Rect, StatsSample { general, sizing, .. }: &StatsSample) {
    let block = panel("hit ratio with other -m");
    match sizing.text("status") {
        Some("ready") => {}
        Some("collecting") => {
            return frame.render_widget(Paragraph::new("Too few gets so far.").block(block), area);
        }
        _ => return frame.render_widget(unavailable(block), area),
    }
    let rows = Layout::vertical([Length(1); SIZING_PERCENTS.len()]).split(block.inner(area));
    frame.render_widget(block, area);
    for (percent, &row) in SIZING_PERCENTS.into_iter().zip(&*rows) {
        let ratio = sizing.number(&format!("hit_ratio_at_{percent}_pct")).clamp(0.0, 1.0);
        let size = bytes(general.number("limit_maxbytes") * f64::from(percent) / 100.0);
        let label = Line::from(format!("{size:>8} {:5.1}%", ratio * 100.0));
        frame.render_widget(bar(ratio, if percent == 100 { label.bold() } else { label }), row);
    }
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

fn draw_traffic(frame: &mut Frame, area: Rect, history: &RateHistory) {
    let counted = [
        ("gets", &["cmd_get"][..]),
        ("sets", &["cmd_set"]),
        ("deletes", &["delete_hits", "delete_misses"]),
        // An item that goes to flash is evicted only when flash loses it.
        ("evictions", &["evictions", "extstore_objects_evicted"]),
    ];
    let rows =
        counted.map(|(label, names)| vec![label.into(), count(history.rate(names))]).into_iter().chain([
            vec!["in".into(), bytes(history.rate(&["bytes_read"]))],
            vec!["out".into(), bytes(history.rate(&["bytes_written"]))],
            vec!["CPU".into(), format!("{:.0}%", history.rate(&["rusage_user", "rusage_system"]) * 100.0)],
        ]);
    frame.render_widget(table(rows, [Length(9), Length(8)]).block(panel("per second")), area);
}

fn draw_memory(frame: &mut Frame, area: Rect, StatsSample { general, memory, .. }: &StatsSample) {
    let sizes = [
        ("index", general, "hash_bytes"),
        ("on flash", general, "extstore_bytes_used"),
        ("chunk slack", memory, "chunk_slack_bytes"),
        ("in transit", memory, "transit_bytes"),
        ("free", memory, "free_bytes"),
        ("resident", memory, "resident_bytes"),
    ];
    let known = sizes.into_iter().filter(|(_, group, name)| group.text(name).is_some());
    let rows = [vec!["items".into(), count(general.number("curr_items"))]].into_iter();
    let rows = rows.chain(known.map(|(label, group, name)| vec![label.into(), bytes(group.number(name))]));
    frame.render_widget(table(rows, [Length(11), Length(8)]).block(panel("memory")), area);
}

fn draw_latency(frame: &mut Frame, area: Rect, latency: &StatsMap) {
    let block = panel("time in the server");
    let columns = ["p50", "p99", "p999", "max"];
    if latency.0.is_empty() {
        return frame.render_widget(unavailable(block), area);
    }
    let row = |kind: &str| {
        [kind.into()]
            .into_iter()
            .chain(columns.map(|column| micros(latency.number(&format!("{kind}_{column}_us")))))
            .collect()
    };
    let rows = CommandKind::ALL
        .map(CommandKind::name)
        .into_iter()
        .filter(|kind| latency.number(&format!("{kind}_count")) > 0.0)
        .map(row);
    let header = cells([""].into_iter().chain(columns).map(String::from).collect()).bold();
    frame.render_widget(
        table(rows, [Fill(1), Length(6), Length(6), Length(6), Length(6)]).header(header).block(block),
        area,
    );
}
