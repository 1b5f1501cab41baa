//! The screen, drawn from made-up statistics.

use std::time::{Duration, Instant};

use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::history::RateHistory;
use super::source::StatsSample;
use super::view::draw;
use crate::cli::client::StatsMap;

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
            // The families swap ranks between the samples.
            families: group(&[
                (["family_1_prefix", "family_2_prefix"][seconds as usize / 2], "*"),
                (["family_2_prefix", "family_1_prefix"][seconds as usize / 2], "user:"),
                (["family_2_suffix", "family_1_suffix"][seconds as usize / 2], ":token"),
                ("family_1_gets", gets),
                ("family_1_misses", misses),
                ("family_1_eviction_age", "150"),
                ("family_1_protected", "1"),
            ]),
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
    let mut stats = vec![("items", "1"), ("requests_1_key", &*key), ("requests_1_count", "50")];
    stats.extend(["arithmetic_count", "other_count", "arithmetic_max_us"].map(|name| (name, "285000")));
    stats
        .extend(["chunk_slack_bytes", "resident_bytes", "live_bytes", "dead_bytes"].map(|name| (name, most)));
    stats.extend([("last_day_bytes_written", most), ("write_amplification", "2.5"), ("ratio", "3.1")]);
    let screen = screen(&stats, 80, 24);
    let labels =
        ["evictions     1.5k", "chunk slack  930 GiB", "arithmetic", "285ms", "CPU", "amplification 2.5"];
    for text in
        labels.into_iter().chain(["faults 0", "ratio 3.1", &key[..58], "end", "user:*:token", "cache:11211"])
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

#[test]
fn a_familys_rates_follow_it_from_rank_to_rank() {
    let screen = screen(&[], 80, 24);
    let row = screen.lines().find(|line| line.contains("user:*:token")).expect(&screen);
    let figures: Vec<_> = row.trim_matches('"').split_whitespace().skip(1).collect();
    assert_eq!(figures, ["0", "0", "B", "2.0k", "25.0%", "0", "0", "2min+"]);
}

#[test]
fn a_key_that_hardly_moves_anything_gets_no_row() {
    let hot = [
        ("bytes_1_key", "large"),
        ("bytes_1_count", "90000"),
        ("bytes_2_key", "idle"),
        ("bytes_2_count", "6"),
    ];
    let screen = screen(&hot, 80, 24);
    assert!(screen.contains("large") && !screen.contains("idle"), "{screen}");
}

#[test]
fn a_large_screen_is_filled_and_keeps_numbers_beside_their_labels() {
    let screen = screen(&[("requests_1_key", "page:home"), ("requests_1_count", "50000")], 200, 50);
    for text in ["evictions     1.5k", "page:home      50.0k"] {
        assert!(screen.contains(text), "no {text} in\n{screen}");
    }
    assert!(screen.lines().last().unwrap().contains("user:*:token"), "{screen}");
}
