//! The screen, drawn from made-up statistics.

use std::time::{Duration, Instant};

use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::families::{Order, Selection};
use super::history::RateHistory;
use super::source::StatsSample;
use super::view::draw;
use crate::cli::client::StatsMap;

fn group(stats: &[(&str, &str)]) -> StatsMap {
    StatsMap(stats.iter().map(|&(name, value)| (name.into(), value.into())).collect())
}

fn drawn(servers: &[RateHistory], selection: &mut Selection, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| draw(frame, servers, selection)).unwrap();
    terminal.backend().to_string()
}

fn screen(extras: &[(&str, &str)], width: u16, height: u16) -> String {
    drawn(&[server(extras)], &mut Selection::default(), width, height)
}

#[track_caller]
fn assert_shows(screen: &str, texts: &[&str]) {
    for text in texts {
        assert!(screen.contains(text), "no {text} in\n{screen}");
    }
}

fn server(extras: &[(&str, &str)]) -> RateHistory {
    let mut history = RateHistory::new("cache:11211".into());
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
            refused: Default::default(),
            general,
            own: group(extras),
            memory: group(extras),
            latency: group(extras),
            // The families swap ranks between the samples.
            families: group(&[
                (["family_1_prefix", "family_2_prefix"][seconds as usize / 2], "*"),
                (["family_2_prefix", "family_1_prefix"][seconds as usize / 2], "user:"),
                (["family_2_suffix", "family_1_suffix"][seconds as usize / 2], ":token"),
                (["family_2_gets", "family_1_gets"][seconds as usize / 2], gets),
                ("family_1_sampled_gets", gets),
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
    history
}

/// A server whose eight families have 350 gets sampled each second. `missed` gives the share that each misses when.
fn sampled(seed: u64, seconds: u64, missed: impl Fn(u64, u64) -> f64) -> RateHistory {
    let mut rng = fastrand::Rng::with_seed(seed);
    let blank = server(&[]).latest.unwrap();
    let mut history = RateHistory::new(format!("cache-{seed}"));
    let mut counts = [(0, 0); 8];
    for second in 1..=seconds {
        let mut families = StatsMap::default();
        for (rank, (gets, misses)) in (1..).zip(&mut counts) {
            for _ in 0..350 {
                // The last has a tenth of the others' traffic.
                let weight = rng.u64(1..=rng.clone().u64(1..if rank == 8 { 16 } else { 160 }));
                *gets += weight;
                *misses += if rng.f64() < missed(rank, second) { weight } else { 0 };
            }
            let fields =
                [("gets", *gets), ("misses", *misses), ("sampled_gets", 350 * second), ("bytes", rank)];
            families
                .0
                .extend(fields.map(|(field, count)| (format!("family_{rank}_{field}"), count.to_string())));
            families.0.insert(format!("family_{rank}_prefix"), format!("app{rank}:"));
        }
        let at = blank.at + Duration::from_secs(second);
        history.push(Ok(StatsSample { at, families, ..blank.clone() }));
    }
    history
}

/// Each family's pattern and share of misses, from the top.
fn family_rows(screen: &str) -> Vec<(&str, &str)> {
    let rows =
        screen.lines().filter_map(|line| line.strip_prefix('"')).filter(|line| line.starts_with("app"));
    rows.map(|row| row.split_whitespace()).filter_map(|mut words| words.next().zip(words.next())).collect()
}

#[test]
fn families_that_miss_alike_are_shown_alike() {
    for seed in 0..10 {
        let screen = drawn(&[sampled(seed, 40, |_, _| 0.1)], &mut Selection::default(), 200, 50);
        let shares: Vec<u8> = family_rows(&screen)
            .iter()
            .map(|(_, share)| share.trim_end_matches('%').parse().expect(&screen))
            .collect();
        assert!(shares.len() == 8 && shares.iter().all(|share| (7..=13).contains(share)), "{screen}");
    }
}

#[test]
fn a_small_family_that_starts_to_miss_comes_first_within_seconds() {
    let missed = |rank, second| if rank == 8 && second > 37 { 0.6 } else { 0.1 };
    for count in [1, 3] {
        let servers: Vec<_> = (0..count).map(|seed| sampled(seed, 40, missed)).collect();
        let screen = drawn(&servers, &mut Selection::default(), 80, 24);
        let first = screen.lines().nth(2).unwrap();
        assert!(first.starts_with("\"app8:*") && screen.matches('\u{2191}').count() == 2, "{screen}");
    }
}

#[test]
fn families_can_be_sorted_and_scrolled_to_their_end() {
    let servers = [sampled(1, 5, |_, _| 0.1)];
    let mut selection = Selection { order: Order::Bytes, first: 0 };
    let screen = drawn(&servers, &mut selection, 80, 24);
    assert!(family_rows(&screen)[0].0 == "app8:*" && screen.contains(" more"), "{screen}");
    selection.first = 100;
    let screen = drawn(&servers, &mut selection, 80, 24);
    assert!(family_rows(&screen).last().unwrap().0 == "app1:*" && selection.first < 8, "{screen}");
}

#[test]
fn each_of_several_servers_has_a_row_and_one_that_is_down_says_why() {
    let mut servers = [server(&[]), server(&[]), server(&[])];
    servers[2].push(Err(anyhow::anyhow!("cannot connect to cache-3")));
    let screen = drawn(&servers, &mut Selection::default(), 80, 24);
    assert_eq!(
        screen.lines().filter(|line| line.contains("cache:11211") && line.contains("75.0%")).count(),
        2
    );
    assert_shows(&screen, &["no answer from 1 of 3 servers", "cannot connect to cache-3", "4.0k requests/s"]);
}

#[test]
fn it_shows_what_a_plain_memcached_has_and_says_what_it_lacks() {
    assert_shows(&screen(&[], 100, 30), &["memcached 1.6.18", "2.0k requests/s", "75.0%", "doesn't report"]);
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
    assert_shows(&screen, &["cache:11211", "user:*:token", &key[..58], "end"]);
    assert_shows(&screen, &["evictions     1.5k", "CPU", "chunk slack  930 GiB", "arithmetic", "285ms"]);
    assert_shows(&screen, &["amplification 2.5", "faults 0", "ratio 3.1"]);
}

#[test]
fn the_sizing_curve_names_each_size() {
    let screen = screen(&[("status", "ready"), ("hit_ratio_at_200_pct", "0.912")], 80, 24);
    assert_shows(&screen, &["128 MiB  91.2% \u{2588}"]);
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
    assert_eq!(figures, ["25%", "2.0k", "0", "0", "0", "0", "B", "2min+"]);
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
    assert_shows(&screen, &["evictions     1.5k", "page:home      50.0k"]);
    assert!(screen.lines().nth(2).unwrap().contains("user:*:token"), "{screen}");
}
