//! The screen. All of it fits in 80 columns and 24 rows, and a larger one shows more families, keys and history.
//!
//! From the top it has the families, the servers if there are several, the graphs, a single server's panels, and the hot
//! keys. On a wide screen the hot keys stand beside the rest.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use ratatui::widgets::{RenderDirection, Sparkline};

use super::families::{FamilyTable, Selection};
use super::history::{RateHistory, Traffic};
use super::hot_keys::HotKeyTable;
use super::source::StatsSample;
use super::units::{count, percent};
use super::widgets::{ACCENT, panel};
use super::{panels, servers};

const WIDE: u16 = 150;

/// The width of the sizing curve, and of what stands under it.
const RIGHT: u16 = 38;

/// In rows. The graphs also get those that nothing else needs.
const GRAPHS: u16 = 6;
const PANELS: u16 = 8;

const KEYS: &str = "q quit  s sort  \u{2191}\u{2193}";

pub fn draw(frame: &mut Frame, servers: &[RateHistory], selection: &mut Selection) {
    let single =
        if let [server] = servers { server.latest.as_ref().map(|sample| (server, sample)) } else { None };
    let (families, hot_keys) = (FamilyTable::new(servers, selection.order), HotKeyTable::new(servers));
    let notes = single.map_or(Text::default(), |(server, sample)| panels::tier_notes(sample, server));

    let [title, body] = Layout::vertical([Length(1), Fill(1)]).areas(frame.area());
    let is_wide = body.width >= WIDE;
    let side_width = if is_wide { body.width / 3 } else { 0 };
    let [main, side] =
        Layout::horizontal([Fill(1), Length(side_width)]).spacing(2 * u16::from(is_wide)).areas(body);
    let (server_rows, panel_rows) = match single {
        Some(_) => (0, PANELS + notes.height() as u16),
        None => ((1 + servers.len() as u16).min(main.height / 2), 0),
    };
    // The families come first. The hot keys get what they leave, and up to a third in any case.
    let lists = main.height.saturating_sub(server_rows + GRAPHS + panel_rows);
    let most_key_rows = (lists / 3).max(2).max(lists.saturating_sub(families.height()));
    let key_rows = if is_wide { 0 } else { hot_keys.height(main.width).min(most_key_rows) };
    let family_rows = families.height().min(lists.saturating_sub(key_rows));
    let rows = [Length(family_rows), Length(server_rows), Fill(1), Length(panel_rows), Length(key_rows)];
    let [family_area, server_area, graphs, panel_area, below] = Layout::vertical(rows).areas(main);

    families.draw(frame, family_area, selection);
    hot_keys.draw(frame, if is_wide { side } else { below });
    let Some((server, sample)) = single else {
        frame.render_widget(pool_headline(servers), title);
        servers::draw(frame, server_area, servers);
        return draw_graphs(frame, Layout::horizontal([Fill(1); 2]).spacing(2).areas(graphs), servers);
    };
    frame.render_widget(headline(server, sample), title);
    let [graphs, curve] = Layout::horizontal([Fill(1), Length(RIGHT)]).spacing(2).areas(graphs);
    draw_graphs(frame, Layout::vertical([Fill(1); 2]).areas(graphs), servers);
    panels::draw_sizing(frame, curve, sample);
    let [panel_area, note_area] = Layout::vertical([Length(PANELS), Fill(1)]).areas(panel_area);
    let [traffic, memory, latency] =
        Layout::horizontal([Fill(18), Fill(20), Length(RIGHT)]).spacing(2).areas(panel_area);
    panels::draw_traffic(frame, traffic, server);
    panels::draw_memory(frame, memory, sample);
    panels::draw_latency(frame, latency, &sample.latency);
    frame.render_widget(notes, note_area);
}

fn draw_graphs(frame: &mut Frame, [hit_area, request_area]: [Rect; 2], servers: &[RateHistory]) {
    /// A full bar of the hit ratio.
    const ALL: f64 = 1000.0;
    let history = |area: Rect| (0..area.width.into()).map(|age| Traffic::of(servers, age));
    let graph =
        |title| Sparkline::default().direction(RenderDirection::RightToLeft).fg(ACCENT).block(panel(title));
    let now = Traffic::of(servers, 0);

    let ratios = history(hit_area).map(|traffic| (traffic.hit_ratio().unwrap_or(0.0) * ALL) as u64);
    let title = format!("hit ratio {}", now.hit_ratio().map_or("(no gets)".into(), percent));
    frame.render_widget(graph(title).data(ratios).max(ALL as u64), hit_area);
    let requests = history(request_area).map(|traffic| traffic.requests as u64);
    frame.render_widget(graph(format!("{} requests/s", count(now.requests))).data(requests), request_area);
}

fn headline<'a>(server: &'a RateHistory, StatsSample { general, own, .. }: &StatsSample) -> Line<'a> {
    if let Some(failure) = &server.failure {
        return Line::from(failure.as_str()).red();
    }
    let (name, version) = own
        .text("embercache_version")
        .map_or(("memcached", general.text("version")), |version| ("embercache", Some(version)));
    let up = general.number("uptime") as u64;
    let clients = general.number("curr_connections");
    let name = format!("{name} {}", version.unwrap_or(""));
    let state = format!("up {}d {:02}:{:02}  {clients} clients", up / 86_400, up / 3600 % 24, up / 60 % 60);
    Line::from(vec![name.fg(ACCENT).bold(), format!("  {state}  {}  ", server.address).into(), KEYS.dim()])
}

fn pool_headline(servers: &[RateHistory]) -> Line<'static> {
    let state = match servers.iter().filter(|server| server.failure.is_some()).count() {
        0 => format!("{} servers  ", servers.len()).fg(ACCENT),
        failing => format!("no answer from {failing} of {} servers  ", servers.len()).red(),
    };
    Line::from(vec![state.bold(), KEYS.dim()])
}
