//! What `stats families` says of flash and of reserves.

use crate::http::Scraped;
use crate::items;
use crate::scratch::Scratch;
use crate::support::{Client, Server, Signal, wait_until};

/// A field of the family with this prefix.
fn figure(client: &mut Client, prefix: &str, field: &str) -> Option<u64> {
    let stats = client.stats("families").0;
    let (name, _) = stats.iter().find(|(name, value)| name.ends_with("_prefix") && *value == prefix)?;
    stats.get(&name.replace("prefix", field))?.parse().ok()
}

#[test]
fn a_family_that_is_only_on_flash_lasts_and_is_counted_even_after_a_restart() {
    let disk = Scratch::new();
    let launch = Server::with(&format!(
        "-m 8 -e {} -o ext_path={}:256m,ext_wbuf_size=1",
        disk.path("state"),
        disk.path("flash")
    ));
    let mut server = launch.start();
    let mut client = server.client();
    for (prefix, count) in [("north:", 1600), ("south:", 400), ("later:", 1000)] {
        for first in (0..count).step_by(20) {
            wait_until("the disk has caught up", || client.stat("extstore_io_queue") == 0);
            items::store_as(&mut client, first..first + 20, 20_000, |number| format!("{prefix}{number}"));
        }
    }
    let is_counted = |client: &mut Client| {
        let mut is_near = |prefix, field, true_figure: u64| {
            figure(client, prefix, field).is_some_and(|told| told.abs_diff(true_figure) < true_figure / 4)
        };
        is_near("north:", "flash_items", 1600) && is_near("south:", "flash_bytes", 400 * 20_000)
    };
    wait_until("they are counted", || is_counted(&mut client));
    assert!(server.stop(Signal::SIGTERM).success());
    let restarted = launch.start();
    wait_until("they are counted again", || is_counted(&mut restarted.client()));
}

#[test]
fn a_reserve_shows_the_families_within_it_beside_its_totals() {
    let scraped = Scraped::start("--reserve blog:=25% --metrics-patterns");
    let mut client = scraped.server.client();
    for (prefix, count) in [("blog:views/", 3000), ("blog:session:", 1000)] {
        items::store_as(&mut client, 0..count, 300, |number| format!("{prefix}{number}"));
    }
    wait_until("they are told apart", || {
        figure(&mut client, "blog:session:", "items").is_some_and(|items| items > 900)
    });
    assert_eq!(
        [("blog:", "items"), ("blog:views/", "within")].map(|(prefix, field)| figure(
            &mut client,
            prefix,
            field
        )),
        [Some(4000), Some(1)]
    );
    let page = scraped.request("GET", "/metrics").1;
    assert!(
        page.contains("embercache_reserve_family_items{reserve=\"blog:*\",family=\"blog:views/*\"}"),
        "{page}"
    );
    assert!(!page.contains("embercache_family_items{family=\"blog:views/*\"}"), "{page}");
}
