//! The screen. All of it fits in 80 columns and 24 rows, and a larger one shows more keys and more history.

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Text};
use ratatui::widgets::{Block, Borders, LineGauge, Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::history::RateHistory;
use super::source::StatsSample;
use super::units::{bytes, count, micros};
use crate::cache::SIZING_PERCENTS;
use crate::cli::client::StatsMap;
use crate::stats::CommandKind;

const ACCENT: Color = Color::Yellow;

pub fn draw(frame: &mut Frame, address: &str, history: &RateHistory) {
    let Some(sample) = &history.latest else { return };
    let tiers = Text::from_iter(
        flash_lines(&sample.flash, history).chain(compression_line(&sample.compression, history)),
    );
    let [title, chart, gauges, panels, notes, keys] = Layout::vertical([
        Length(1),
        Length(6),
        Length(1),
        Length(8),
        Length(tiers.height() as u16),
        Fill(1),
    ])
    .areas(frame.area());
    frame.render_widget(headline(address, sample, history), title);
    frame.render_widget(tiers, notes);

    let [chart, curve] = Layout::horizontal([Fill(1), Length(38)]).spacing(2).areas(chart);
    draw_sizing(frame, curve, sample);
    let rate = history.requests.front().copied().unwrap_or(0);
    let requests =
        Sparkline::default().data(&history.requests).direction(RenderDirection::RightToLeft).fg(ACCENT);
    frame.render_widget(requests.block(panel(format!("{} requests/s", count(rate as f64)))), chart);

    let [hits, used] = Layout::horizontal([Fill(1), Length(38)]).spacing(2).areas(gauges);
    let ratio = history.hit_ratio();
    let label = ratio.map_or("no gets".into(), |ratio| format!("{:5.1}%", ratio * 100.0));
    frame.render_widget(bar(ratio.unwrap_or(0.0), format!("hit ratio {label}").bold().into()), hits);
    let stored = sample.general.number("bytes");
    let limit = sample.general.number("limit_maxbytes");
    let label = format!("items {} of {}", bytes(stored), bytes(limit));
    frame.render_widget(bar(stored / limit.max(1.0), label.bold().into()), used);

    let [traffic, memory, latency] =
        Layout::horizontal([Fill(18), Fill(20), Length(38)]).spacing(2).areas(panels);
    draw_traffic(frame, traffic, history);
    draw_memory(frame, memory, sample);
    draw_latency(frame, latency, &sample.latency);
    draw_hot_keys(frame, keys, &sample.hot_keys);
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
    frame.render_widget(table(rows, [Fill(1), Length(8)]).block(panel("per second")), area);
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
    frame.render_widget(table(rows, [Fill(1), Length(8)]).block(panel("memory")), area);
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

/// The keys with most requests and those with most bytes take turns. A long one goes on over several lines.
fn draw_hot_keys(frame: &mut Frame, area: Rect, hot: &StatsMap) {
    const COLUMN: u16 = 10;
    let block = panel("hot keys");
    if hot.0.is_empty() {
        return frame.render_widget(unavailable(block), area);
    }
    let ranking = |measure: &str| -> Vec<(&str, f64)> {
        let seconds = hot.number("window_seconds").max(1.0);
        let entry = |rank| {
            Some((
                hot.text(&format!("{measure}_{rank}_key"))?,
                hot.number(&format!("{measure}_{rank}_count")) / seconds,
            ))
        };
        (1..).map_while(entry).collect()
    };
    let rankings = [ranking("requests"), ranking("bytes")];
    let mut keys = Vec::new();
    for rank in 0..rankings[0].len().max(rankings[1].len()) {
        for &(key, _) in rankings.iter().filter_map(|ranking| ranking.get(rank)) {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
    }
    let width = usize::from(area.width.saturating_sub(2 * (COLUMN + 1)).max(1));
    let row = |key: &str| {
        let rate =
            |ranking: &[(&str, f64)]| ranking.iter().find(|&&(other, _)| other == key).map(|&(_, rate)| rate);
        let lines: Vec<_> = key.as_bytes().chunks(width).map(String::from_utf8_lossy).collect();
        let rates =
            [rate(&rankings[0]).map(count), rate(&rankings[1]).map(bytes)].map(Option::unwrap_or_default);
        cells([lines.join("\n")].into_iter().chain(rates).collect()).height(lines.len() as u16)
    };
    let block = block.title(Line::from(" requests/s    bytes/s").reset().bold().right_aligned());
    frame.render_widget(
        Table::new(keys.into_iter().map(row), [Fill(1), Length(COLUMN), Length(COLUMN)]).block(block),
        area,
    );
}

fn panel(title: impl std::fmt::Display) -> Block<'static> {
    Block::new().borders(Borders::TOP).border_style(Color::DarkGray).title(format!("{title} ").reset().bold())
}

fn unavailable(block: Block) -> Paragraph {
    Paragraph::new("This server doesn't report these.").wrap(Wrap { trim: true }).block(block)
}

fn bar(ratio: f64, label: Line) -> LineGauge {
    let bar = LineGauge::default().ratio(ratio.clamp(0.0, 1.0)).label(label);
    bar.filled_symbol("\u{2588}").unfilled_symbol(" ").filled_style(ACCENT)
}

/// A label, then numbers.
fn cells(texts: Vec<String>) -> Row<'static> {
    Row::new(
        texts.into_iter().enumerate().map(|(column, text)| {
            if column == 0 { Text::from(text) } else { Text::from(text).right_aligned() }
        }),
    )
}

fn table<const N: usize>(rows: impl Iterator<Item = Vec<String>>, widths: [Constraint; N]) -> Table<'static> {
    Table::new(rows.map(cells), widths)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    fn screen(extras: &[(&str, &str)], width: u16, height: u16) -> String {
        let group = |stats: &[(&str, &str)]| {
            StatsMap(stats.iter().map(|&(name, value)| (name.into(), value.into())).collect())
        };
        let mut history = RateHistory::default();
        let start = Instant::now();
        for (seconds, gets, hits, misses) in [(0, "0", "0", "0"), (2, "4000", "3000", "1000")] {
            let general = group(&[
                ("version", "1.6.18"),
                ("limit_maxbytes", "67108864"),
                ("cmd_get", gets),
                ("get_hits", hits),
                ("get_misses", misses),
                ("extstore_objects_evicted", hits),
            ]);
            history.push(Ok(StatsSample {
                at: start + Duration::from_secs(seconds),
                general,
                own: group(extras),
                memory: group(extras),
                latency: group(extras),
                hot_keys: group(extras),
                flash: group(extras),
                sizing: group(extras),
                compression: group(extras),
            }));
        }
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, "cache:11211", &history)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn it_shows_what_a_plain_memcached_has_and_says_what_it_lacks() {
        let screen = screen(&[], 100, 30);
        for text in ["memcached 1.6.18", "2.0k requests/s", "75.0%", "doesn't report"] {
            assert!(screen.contains(text), "no {text} in\n{screen}");
        }
    }

    #[test]
    fn everything_is_whole_on_a_small_terminal() {
        let key = "k".repeat(58) + "end";
        let most = "999000000000";
        let mut stats = vec![("items", "1"), ("requests_1_key", &*key), ("bytes_1_key", "large")];
        stats.extend(["arithmetic_count", "other_count", "arithmetic_max_us"].map(|name| (name, "285000")));
        stats.extend(
            ["chunk_slack_bytes", "resident_bytes", "live_bytes", "dead_bytes"].map(|name| (name, most)),
        );
        stats.extend([("last_day_bytes_written", most), ("write_amplification", "2.5"), ("ratio", "3.1")]);
        let screen = screen(&stats, 80, 24);
        let labels =
            ["evictions     1.5k", "chunk slack  930 GiB", "arithmetic", "285ms", "CPU", "amplification 2.5"];
        for text in
            labels.into_iter().chain(["faults 0", "ratio 3.1", &key[..58], "end", "large", "cache:11211"])
        {
            assert!(screen.contains(text), "no {text} in\n{screen}");
        }
    }

    #[test]
    fn the_sizing_curve_names_each_size() {
        let screen = screen(&[("status", "ready"), ("hit_ratio_at_200_pct", "0.912")], 80, 24);
        assert!(screen.contains("128 MiB  91.2% \u{2588}"), "{screen}");
    }

    #[test]
    fn hot_keys_are_shown_as_rates_and_any_size_of_screen_will_do() {
        let hot = [("window_seconds", "40"), ("requests_1_key", "user:%1B7"), ("requests_1_count", "50000")];
        assert!(screen(&hot, 80, 24).lines().any(|line| line.contains("user:%1B7") && line.contains("1.2k")));
        assert_eq!(screen(&hot, 1, 1).lines().count(), 1);
    }
}
