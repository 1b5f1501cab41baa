//! The file of `--access`.
#![no_main]

use embercache::internals::config::access::{self, Role};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match access::parse(bytes) {
    Err(problem) =>
        assert!(problem.starts_with(|first: char| first.is_ascii_digit()), "no line number: {problem}"),
    Ok(users) => {
        for (user, rights) in users {
            assert!(!user.is_empty() && rights.role != Role::None);
            // An empty prefix would give every key to a user whose line seems to limit it.
            assert!(rights.prefixes.iter().all(|prefix| !prefix.is_empty() && rights.covers(prefix)));
            assert_eq!(rights.covers(b""), rights.prefixes.is_empty());
        }
    }
});
