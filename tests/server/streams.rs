//! Requests that are cut up by the network, or arrive on many connections at once.

use crate::support::{Server, piece};

/// Whatever comes before and after a large value, and wherever the reads happen to end.
#[test]
fn large_values_arrive_whole_among_other_requests() {
    let server = Server::start("-t 1 -m 64");
    let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
    for round in 0..60 {
        let sizes = [0, 100, 2047, 16_383, 16_384, 65_536, 100_000, 131_072, 900_000];
        let values: Vec<_> =
            (0..3).map(|at| piece::make(round * 3 + at, rng.choice(sizes).unwrap())).collect();
        let mut requests = Vec::new();
        for (key, value) in values.iter().enumerate() {
            requests
                .extend([format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat());
        }
        requests.chunks(rng.usize(1000..400_000)).for_each(|part| client.send(part));
        assert_eq!([(); 3].map(|()| client.line()), ["STORED"; 3]);
        for (key, value) in values.iter().enumerate() {
            assert!(client.get(&key.to_string()).unwrap().value == *value, "round {round}");
        }
    }
    assert_eq!(client.stats("memory").number("transit_bytes"), 0);
}

/// The values grow past what a round reads at once, and past what it sends.
#[test]
fn connections_that_are_ready_together_each_get_their_own_replies_in_order() {
    let server = Server::start("-t 1");
    let mut clients: Vec<_> = (0..100).map(|_| server.client()).collect();
    for (round, len) in [8, 8, 8, 2000, 8, 8, 2048, 8, 8, 20_000, 8, 8, 70_000, 8].into_iter().enumerate() {
        let value = |number: usize| format!("{round:4}{number:4}").repeat(len / 8);
        for (number, client) in clients.iter_mut().enumerate() {
            client.send(format!("get {number}\r\n"));
        }
        for (number, client) in clients.iter_mut().enumerate() {
            assert_eq!(client.lines_until("END").len(), if round == 0 { 0 } else { 2 });
            client.send(format!(
                "set {number} 0 0 {}\r\n{}\r\nget {number}\r\nmg",
                len / 8 * 8,
                value(number)
            ));
        }
        for (number, client) in clients.iter_mut().enumerate() {
            assert_eq!(client.ask(" absent"), "STORED");
            assert_eq!(client.lines_until("EN")[1], value(number));
        }
    }
    clients.iter_mut().for_each(|client| client.send("mn\r\n"));
    clients.iter_mut().for_each(|client| client.stream().shutdown(std::net::Shutdown::Write).unwrap());
    assert!(clients.iter_mut().all(|client| client.until_closed() == b"MN\r\n"));
}
