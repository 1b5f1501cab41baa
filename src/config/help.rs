//! What `-h` and the man page say beyond the flags.

use std::fmt::Write;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::PRODUCT;
use super::extended::EXTENDED;
use super::option::Effect;
use crate::protocol::VERSION;

const ENVIRONMENT: [(&str, &str); 3] = [
    ("MEMCACHED_PORT_FILENAME", "a file to write the ports to, for -p -1"),
    ("MEMCACHED_SASL_PWDB", "the file of user:password lines for -S"),
    ("MEMCACHED_HASH_BULK_MOVE", "buckets moved per step while the index grows (default: 8)"),
];

const SIGNALS: [(&str, &str); 3] = [
    ("SIGTERM, SIGUSR1", "stop, and save the cache if -e is given"),
    ("SIGINT", "stop without saving"),
    ("SIGHUP", "reload the password files and the TLS certificates"),
];

const STATUSES: [(&str, &str); 3] = [
    ("0", "a clean stop"),
    ("64", "an option, or a file that one names, is wrong"),
    ("71", "the system refused something, such as a port or the space to save in"),
];

/// Tools read the first line to learn what the server can do.
pub fn versions() -> String {
    format!("memcached {VERSION}\n{PRODUCT}\n")
}

/// Each option's name, what its value is called, and its help. What is refused isn't listed, since
/// scripts search `-h` for features.
fn extended() -> impl Iterator<Item = (&'static str, String, String)> {
    let listed = EXTENDED.iter().filter(|opt| !matches!(opt.effect, Effect::Refused(_)));
    listed.map(|opt| {
        (opt.name(), opt.value_name().map_or(String::new(), |value| format!("={value}")), opt.description())
    })
}

/// Laid out as memcached's is, with a colon straight after each name.
pub fn after_flags() -> String {
    let mut help = String::from("Options of -o:\n");
    for (name, value, text) in extended() {
        let value = value.strip_prefix('=').map_or(String::new(), |value| format!("<{value}> "));
        let _ = writeln!(help, "   - {:<27}{value}{text}", format!("{name}:"));
    }
    help += "\nEnvironment:\n";
    for (name, text) in ENVIRONMENT {
        let _ = writeln!(help, "   - {:<27}{text}", format!("{name}:"));
    }
    help
}

pub fn man_page(command: Command) -> std::io::Result<String> {
    let (man, mut page) = (Man::new(command).source(PRODUCT), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    let mut opening = Roff::new();
    opening.control("SH", ["SYNOPSIS"]).text([bold("memcached"), roman(" [OPTIONS]")]).control("br", []);
    opening
        .text([bold("memcached top"), roman(" [HOST:PORT | SOCKET]")])
        .control("SH", ["DESCRIPTION"])
        .text([roman(
            "The first form serves the text, meta and binary protocols, and takes the options of memcached. \
         The second shows a running server's rates, memory, latency and hot keys, until q is pressed.",
        )]);
    opening.to_writer(&mut page)?;
    man.render_options_section(&mut page)?;

    let mut rest = Roff::new();
    let owned = |rows: &[(&str, &str)]| rows.iter().map(|&(term, text)| (term.into(), text.into())).collect();
    let options: Vec<(String, String)> =
        extended().map(|(name, value, text)| (format!("{name}{value}"), text)).collect();
    for (title, rows) in [
        ("EXTENDED OPTIONS", options),
        ("ENVIRONMENT", owned(&ENVIRONMENT)),
        ("SIGNALS", owned(&SIGNALS)),
        ("EXIT STATUS", owned(&STATUSES)),
    ] {
        rest.control("SH", [title]);
        for (term, text) in rows {
            rest.control("TP", []).text([bold(term)]).text([roman(text)]);
        }
    }
    rest.to_writer(&mut page)?;
    Ok(String::from_utf8_lossy(&page).into())
}
