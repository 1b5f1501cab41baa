//! `memcached ping`.

use std::process::Command;

use crate::scratch::Scratch;
use crate::support::{OURS, Server, Signal};

fn ping(arguments: &[&str]) -> Option<i32> {
    Command::new(OURS).arg("ping").args(arguments).output().unwrap().status.code()
}

#[test]
fn it_succeeds_only_while_a_server_answers_and_lets_it_in() {
    let scratch = Scratch::new();
    let users = scratch.file("users", "ann:secret\n");
    let mut server = Server::with("-Y").arg(&users).start();
    let address = server.address().to_string();
    assert_eq!([ping(&[&address, "--login", &users]), ping(&[&address])], [Some(0), Some(1)]);
    server.stop(Signal::SIGTERM);
    assert_eq!(ping(&[&address, "--login", &users]), Some(1));
}
