//! The screen.

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Text};
use ratatui::widgets::{Block, Gauge, LineGauge, Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::history::History;
use super::source::{Group, Sample};
use crate::cache::SIZING_PERCENTS;
use crate::stats::Kind;

const ACCENT: Color = Color::Yellow;

pub fn draw(frame: &mut Frame, address: &str, history: &History) {
    let Some(sample) = &history.latest else { return };
    let flash_height = if sample.flash.0.is_empty() { 0 } else { 4 };
    let compresses =
        sample.compression.text("status") == Some("on") || sample.compression.number("items") > 0.0;
    let [title, chart, gauges, panels, flash, compression, keys] = Layout::vertical([
        Length(1),
        Length(7),
        Length(3),
        Length(9),
        Length(flash_height),
        Length(if compresses { 3 } else { 0 }),
        Fill(1),
    ])
    .areas(frame.area());
    draw_flash(frame, flash, &sample.flash, history);
    draw_compression(frame, compression, &sample.compression, history);
    frame.render_widget(headline(address, sample, history), title);

    let [chart, curve] = Layout::horizontal([Fill(1), Length(40)]).areas(chart);
    draw_sizing(frame, curve, sample);
    let rate = history.requests.front().copied().unwrap_or(0);
    let requests =
        Sparkline::default().data(&history.requests).direction(RenderDirection::RightToLeft).fg(ACCENT);
    frame.render_widget(requests.block(panel(format!("{} requests/s", count(rate as f64)))), chart);

    let [hits, used] = Layout::horizontal([Fill(1); 2]).areas(gauges);
    let ratio = history.hit_ratio();
    frame.render_widget(
        gauge(
            "hit ratio",
            ratio.unwrap_or(0.0),
            ratio.map_or("no gets".into(), |ratio| format!("{:.1}%", ratio * 100.0)),
        ),
        hits,
    );
    let (stored, limit) = (sample.general.number("bytes"), sample.general.number("limit_maxbytes"));
    frame.render_widget(
        gauge("items in memory", stored / limit.max(1.0), format!("{} of {}", bytes(stored), bytes(limit))),
        used,
    );

    let [traffic, memory, latency] = Layout::horizontal([Fill(3), Fill(3), Fill(5)]).areas(panels);
    draw_traffic(frame, traffic, history);
    draw_memory(frame, memory, sample);
    draw_latency(frame, latency, &sample.latency);
    let [by_requests, by_bytes] = Layout::horizontal([Fill(1); 2]).areas(keys);
    draw_hot_keys(frame, by_requests, &sample.hot_keys, "requests", count);
    draw_hot_keys(frame, by_bytes, &sample.hot_keys, "bytes", bytes);
}

fn headline<'a>(address: &str, Sample { general, own, .. }: &Sample, history: &'a History) -> Line<'a> {
    if let Some(failure) = &history.failure {
        return Line::from(failure.as_str()).red();
    }
    let (name, version) = own
        .text("embercache_version")
        .map_or(("memcached", general.text("version")), |version| ("embercache", Some(version)));
    let (up, clients) = (general.number("uptime") as u64, general.number("curr_connections"));
    let rest = format!(
        "  {address}  up {}d {:02}:{:02}  {clients} connections  q quits",
        up / 86_400,
        up / 3600 % 24,
        up / 60 % 60
    );
    Line::from(vec![format!(" {name} {}", version.unwrap_or("")).fg(ACCENT).bold(), rest.into()])
}

/// A bar for each size, as long as its hit ratio.
fn draw_sizing(frame: &mut Frame, area: Rect, Sample { general, sizing, .. }: &Sample) {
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
        let bar = LineGauge::default().ratio(ratio).filled_symbol("\u{2588}").unfilled_symbol(" ");
        frame.render_widget(
            bar.filled_style(ACCENT).label(if percent == 100 { label.bold() } else { label }),
            row,
        );
    }
}

fn draw_flash(frame: &mut Frame, area: Rect, flash: &Group, history: &History) {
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
        ("slow disk", "lost_to_slow_disk"),
        ("budget", "lost_to_budget"),
        ("faults", "lost_to_faults"),
    ];
    let losses = reasons.map(|(reason, name)| {
        format!("{} to {reason}", count(history.rate_in(|sample| &sample.flash, &[name])))
    });
    let lines = Text::from_iter([state, format!("lost a second: {}", losses.join(", "))]);
    let [median, p99] = ["read_p50_us", "read_p99_us"].map(|name| flash.number(name) / 1000.0);
    let title = format!("flash: reads take {median:.2} ms, p99 {p99:.2} ms");
    frame.render_widget(Paragraph::new(lines).block(panel(title)), area);
}

fn draw_compression(frame: &mut Frame, area: Rect, compression: &Group, history: &History) {
    let [plain, stored] = ["plain_bytes", "stored_bytes"].map(|name| bytes(compression.number(name)));
    let cpu = history
        .rate_in(|sample| &sample.compression, &["compress_seconds", "expand_seconds", "train_seconds"]);
    let line =
        format!("{plain} in {stored}, ratio {:.1}, CPU {:.0}%", compression.number("ratio"), cpu * 100.0);
    frame.render_widget(Paragraph::new(line).block(panel("compression")), area);
}

fn draw_traffic(frame: &mut Frame, area: Rect, history: &History) {
    let counted = [
        ("gets", &["cmd_get"][..]),
        ("sets", &["cmd_set"]),
        ("deletes", &["delete_hits", "delete_misses"]),
        ("evictions", &["evictions"]),
    ];
    let rows =
        counted.map(|(label, names)| vec![label.into(), count(history.rate(names))]).into_iter().chain([
            vec!["in".into(), bytes(history.rate(&["bytes_read"]))],
            vec!["out".into(), bytes(history.rate(&["bytes_written"]))],
            vec!["CPU".into(), format!("{:.0}%", history.rate(&["rusage_user", "rusage_system"]) * 100.0)],
        ]);
    frame.render_widget(table(rows, [Fill(1), Length(10)]).block(panel("per second")), area);
}

fn draw_memory(frame: &mut Frame, area: Rect, Sample { general, memory, .. }: &Sample) {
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
    frame.render_widget(table(rows, [Fill(1), Length(10)]).block(panel("memory")), area);
}

fn draw_latency(frame: &mut Frame, area: Rect, latency: &Group) {
    let (block, columns) = (panel("time in the server, \u{b5}s"), ["p50", "p99", "p999", "max"]);
    if latency.0.is_empty() {
        return frame.render_widget(unavailable(block), area);
    }
    let row = |kind: &str| {
        [kind.into()]
            .into_iter()
            .chain(columns.map(|column| count(latency.number(&format!("{kind}_{column}_us")))))
            .collect()
    };
    let rows = Kind::ALL
        .map(Kind::name)
        .into_iter()
        .filter(|kind| latency.number(&format!("{kind}_count")) > 0.0)
        .map(row);
    let header = cells([""].into_iter().chain(columns).map(String::from).collect()).bold();
    frame.render_widget(
        table(rows, [Fill(1), Length(5), Length(5), Length(5), Length(5)]).header(header).block(block),
        area,
    );
}

fn draw_hot_keys(frame: &mut Frame, area: Rect, hot: &Group, measure: &str, show: fn(f64) -> String) {
    let block = panel(format!("hot keys, {measure} per second"));
    if hot.0.is_empty() {
        return frame.render_widget(unavailable(block), area);
    }
    let row = |rank| {
        let rate = hot.number(&format!("{measure}_{rank}_count")) / hot.number("window_seconds").max(1.0);
        Some(vec![hot.text(&format!("{measure}_{rank}_key"))?.into(), show(rate)])
    };
    frame.render_widget(table((1..).map_while(row), [Fill(1), Length(10)]).block(block), area);
}

fn panel(title: impl std::fmt::Display) -> Block<'static> {
    Block::bordered().border_style(Color::DarkGray).title(format!(" {title} ").reset().bold())
}

fn unavailable(block: Block) -> Paragraph {
    Paragraph::new("This server doesn't report these.").wrap(Wrap { trim: true }).block(block)
}

fn gauge(title: &str, ratio: f64, label: String) -> Gauge<'static> {
    Gauge::default()
        .ratio(ratio.clamp(0.0, 1.0))
        .label(label)
        .gauge_style(Style::new().fg(ACCENT).bg(Color::Black))
        .block(panel(title))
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

fn scaled(mut value: f64, step: f64, units: [&str; 5]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    format!("{value:.*}{}", usize::from(value < 99.95 && (unit > 0 || value.fract() != 0.0)), units[unit])
}

fn count(value: f64) -> String {
    scaled(value, 1000.0, ["", "k", "M", "G", "T"])
}

fn bytes(value: f64) -> String {
    scaled(value, 1024.0, [" B", " KiB", " MiB", " GiB", " TiB"])
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    fn screen(extras: &[(&str, &str)], width: u16, height: u16) -> String {
        let group = |stats: &[(&str, &str)]| {
            Group(stats.iter().map(|&(name, value)| (name.into(), value.into())).collect())
        };
        let (mut history, start) = (History::default(), Instant::now());
        for (seconds, gets, hits, misses) in [(0, "0", "0", "0"), (2, "4000", "3000", "1000")] {
            let general = group(&[
                ("version", "1.6.18"),
                ("limit_maxbytes", "67108864"),
                ("cmd_get", gets),
                ("get_hits", hits),
                ("get_misses", misses),
            ]);
            let (at, [own, memory, latency, flash]) =
                (start + Duration::from_secs(seconds), Default::default());
            history.push(Ok(Sample {
                compression: Group::default(),
                at,
                general,
                own,
                memory,
                latency,
                hot_keys: group(extras),
                flash,
                sizing: group(extras),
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
