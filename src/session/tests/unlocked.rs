//! Gets that take no lock, and the ways of prefetching.

use std::sync::mpsc;
use std::time::Duration;

use super::Talk;
use crate::cache::Scan;
use crate::protocol::packet;

#[test]
fn a_repeated_get_is_answered_in_every_protocol_while_its_shard_is_locked() {
    let mut talk = Talk::new("-m 8");
    talk.ask("set key 7 0 5\r\nvalue");
    talk.fill("large", 1, 12_000);
    // The first gets of a second are all among those that the shard is told of.
    (0..1000).for_each(|_| _ = talk.ask(&format!("gets{}", " key".repeat(100))));
    let mut binary = talk.0.connect();
    let mut ask_all = |talk: &mut Talk| {
        let text = ["get key large0", "gets key", "mg key v f t c h l k"].map(|line| talk.ask(line));
        (text, talk.0.send(&mut binary, &packet(0, &[], "key", &[])))
    };
    (0..3).for_each(|_| _ = ask_all(&mut talk));
    let expected = ask_all(&mut talk);
    assert!(expected.0[2].contains(" h1 l0 kkey\r\nvalue") && expected.1.ends_with(b"value"));

    let (service, now) = (talk.0.worker.service.clone(), talk.0.now());
    let (sender, replies) = mpsc::channel();
    let mut client = Some(move || sender.send(ask_all(&mut talk)));
    let mut answered = None;
    std::thread::scope(|scope| {
        // A scan shows each item under the lock.
        service.cache.shards.scan(&mut Scan::default(), now, |_| {
            if let Some(client) = client.take() {
                scope.spawn(client);
                answered = replies.recv_timeout(Duration::from_secs(20)).ok();
            }
        })
    });
    assert_eq!(answered, Some(expected));
}

#[test]
fn each_way_of_prefetching_gives_the_same_replies_and_is_reported() {
    let replies = [("hints", "none"), ("loads", "loads")].map(|(items, values)| {
        let mut talk = Talk::new("");
        talk.0.service().stats.item_prefetch.force(items == "loads");
        talk.0.service().stats.value_prefetch.force(values == "loads");
        talk.fill("k", 60, 300);
        let gets: String = (0..100).map(|number| format!(" k{number}")).collect();
        let replies = talk.ask(&format!("get{gets}\r\nms k1 1\r\nx\r\nmg k1 v\r\nmd k2\r\nmg k2 v"));
        let stats = talk.ask("stats embercache");
        assert!(stats.contains(&format!("prefetch_items {items}\r\nSTAT prefetch_values {values}\r\n")));
        replies
    });
    assert!(replies[0].ends_with("END\r\nHD\r\nVA 1\r\nx\r\nHD\r\nEN\r\n"));
    assert_eq!((replies[0].matches("VALUE").count(), &replies[0]), (60, &replies[1]));
}

#[test]
fn batches_are_timed_now_and_then() {
    let mut talk = Talk::new("");
    for trials in 1..=2 {
        (0..1000).for_each(|_| _ = talk.ask("get a b c d e f g h"));
        assert_eq!(talk.stat("embercache", "prefetch_trials"), trials);
        talk.0.millis += 10_000;
    }
}
