//! What `-h` and the man page say beyond the flags.

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::PRODUCT;
use super::extended::usable;
use super::subcommands::STALENESS;
use crate::protocol::VERSION;

pub const WIDTH: usize = 80;

const ENVIRONMENT: [(&str, &str); 5] = [
    ("LISTEN_FDS", "set by systemd: listening sockets to serve"),
    ("MEMCACHED_PORT_FILENAME", "a file to write the ports to, for -p -1"),
    ("MEMCACHED_SASL_PWDB", "the file of user:password lines for -S"),
    ("SASL_CONF_PATH", "the folder of Cyrus SASL's memcached.conf, for -S without such a file"),
    ("MEMCACHED_HASH_BULK_MOVE", "buckets moved per step while the index grows (default: 8)"),
];

const SIGNALS: [(&str, &str); 4] = [
    ("SIGTERM, SIGUSR1", "stop, and save the cache if -e is given"),
    ("SIGINT", "stop without saving"),
    ("SIGHUP", "reload the password files, the access file and the TLS certificates"),
    (
        "SIGUSR2",
        "become the binary that is now at its path and read the settings again, keeping items and connections; \
         memcached upgrade PID sends it, and waits for the result",
    ),
];

const STATUSES: [(&str, &str); 6] = [
    ("0", "a clean stop, or a copy that is whole"),
    ("1", "copy: some items failed; ping or upgrade: it failed"),
    ("64", "an option, or a file that one names, is wrong"),
    (
        "71",
        "the system refused something, such as a port or the space to save in; or top or copy couldn't go on",
    ),
    ("75", "copy: the source's crawler stayed busy"),
    ("130", "copy: it was interrupted"),
];

const FILES: [(&str, &str); 5] = [
    ("/etc/memcached.conf", "the flags that the packaged service starts with, one on each line"),
    ("/var/lib/memcached", "the service's folder for the files of -e and ext_path"),
    ("/run/memcached", "its folder for those of -s and -P"),
    ("/usr/share/embercache/monitoring", "a Grafana dashboard and Prometheus alert rules, for --metrics"),
    ("/usr/share/doc/embercache", "the manual"),
];

const EXAMPLES: [(&str, &str); 6] = [
    ("memcached -l 127.0.0.1 -m 4096", "Serve this machine from 4 GiB of memory."),
    (
        "memcached -l 127.0.0.1 -o compress -e /var/lib/memcached/restart",
        "Compress values, and keep them across restarts.",
    ),
    (
        "memcached --check --config /etc/memcached.conf",
        "Check a config file, even while a server is using it.",
    ),
    ("memcached top cache-1:11211", "Watch a server."),
    ("memcached copy old:11211 new:11211 --max-ttl 600", "Fill a new server from an old one."),
    (
        "memcached copy 127.0.0.1:11211 --to-file /var/lib/memcached/restart",
        "Let the server that replaces this one start warm.",
    ),
];

/// Tools read the first line to learn what the server can do.
pub fn versions() -> String {
    format!("memcached {VERSION}\n{PRODUCT}\n")
}

/// Laid out as memcached's is, with a colon straight after each name.
pub fn after_flags() -> String {
    let mut help = String::from("Options of -o:\n");
    for opt in usable() {
        let value = opt.value_name().map_or(String::new(), |value| format!("<{value}> "));
        help += &entry(opt.name(), &(value + &opt.description()));
    }
    help += "\nEnvironment:\n";
    for (name, text) in ENVIRONMENT {
        help += &entry(name, text);
    }
    help
}

fn entry(name: &str, text: &str) -> String {
    let label = format!("   - {:<27}", format!("{name}:"));
    let indent = " ".repeat(label.len());
    textwrap::fill(text, textwrap::Options::new(WIDTH - 1).initial_indent(&label).subsequent_indent(&indent))
        + "\n"
}

pub fn man_page(command: Command) -> std::io::Result<String> {
    let tools: Vec<_> = command.get_subcommands().cloned().collect();
    let man = Man::new(command).source(PRODUCT);
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    let mut opening = Roff::new();
    opening.control("SH", ["SYNOPSIS"]).text([bold("memcached"), roman(" [OPTIONS]")]);
    for (tool, arguments) in [
        ("top", "[ADDR]..."),
        ("ping", "[ADDR]"),
        ("copy", "FROM TO"),
        ("copy", "FROM --to-file FILE"),
        ("upgrade", "PID"),
    ] {
        opening
            .control("br", [])
            .text([bold(format!("memcached {tool}")), roman(format!(" [OPTIONS] {arguments}"))]);
    }
    opening.control("SH", ["DESCRIPTION"]).text([roman(
        "The first form serves the text, meta and binary protocols, and takes the options of memcached. top shows \
         the families, rates, memory, latency and hot keys of running servers, until q is pressed. ping checks \
         that one answers. copy copies a running \
         server's items. Their addresses are host, host:port, tls://host:port, or the path of a Unix socket. upgrade \
         has a server become the binary that is now at its path, and waits for the result.",
    )]);
    opening.control("PP", []).text([roman(STALENESS)]);
    opening.to_writer(&mut page)?;
    man.render_options_section(&mut page)?;

    let mut rest = Roff::new();
    let owned = |rows: &[(&str, &str)]| rows.iter().map(|&(term, text)| (term.into(), text.into())).collect();
    let options: Vec<(String, String)> =
        usable().map(|opt| (opt.spelling.into(), opt.description())).collect();
    let options_of = |name: &str| {
        let arguments = tools.iter().filter(|tool| tool.get_name() == name).flat_map(Command::get_arguments);
        let row = |arg: &clap::Arg| {
            let term = format!("--{} {}", arg.get_long()?, arg.get_value_names()?.first()?);
            Some((term, arg.get_help()?.to_string()))
        };
        arguments.filter_map(row).collect()
    };
    for (title, rows) in [
        ("EXTENDED OPTIONS", options),
        ("OPTIONS OF TOP", options_of("top")),
        ("OPTIONS OF COPY", options_of("copy")),
        ("ENVIRONMENT", owned(&ENVIRONMENT)),
        ("FILES", owned(&FILES)),
        ("SIGNALS", owned(&SIGNALS)),
        ("EXIT STATUS", owned(&STATUSES)),
        ("EXAMPLES", owned(&EXAMPLES)),
    ] {
        rest.control("SH", [title]);
        for (term, text) in rows {
            rest.control("TP", []).text([bold(term)]).text([roman(text)]);
        }
    }
    rest.to_writer(&mut page)?;
    Ok(String::from_utf8_lossy(&page).into())
}
