//! The same bytes as a config file and as a command line.
#![no_main]

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use embercache::internals::config::{self, Invocation, Settings};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Err(problem) = config::apply_config(&mut Settings::default(), bytes) {
        assert!(problem.starts_with(|first: char| first.is_ascii_digit()), "no line number: {problem}");
    }
    let words = bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    // `--config`, which may be shortened, would open whatever file the fuzzer names.
    let arguments =
        words.filter(|word| !word.starts_with(b"--conf")).map(|word| OsString::from_vec(word.into()));
    match config::parse(arguments, |_| None) {
        Ok(Invocation::Serve(settings)) => assert!(settings.describe().count() > 0),
        Ok(_) => {}
        Err(problem) => assert!(!problem.is_empty()),
    }
});
