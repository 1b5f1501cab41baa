//! From arguments, a config file and the environment to [`Settings`].

use std::ffi::OsString;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, Subcommand};
use clap_complete::Shell;

use super::extended::{self, EXTENDED};
use super::flags::FLAGS;
use super::help::{self, versions};
use super::option::{Opt, show_path};
use super::settings::Settings;
use super::subcommands::Tool;
use super::text_file::{self, Line};
use super::values::{number, show_size, yes_no};
use crate::protocol::VERSION;

/// What the arguments ask the process to do.
pub enum Invocation {
    Serve(Box<Settings>),
    Check(Box<Settings>),
    Tool(Box<Tool>),
    Print(String),
}

fn command() -> Command {
    let flag = |opt: &Opt| {
        let arg = Arg::new(opt.name()).long(opt.name()).short(opt.short).help(opt.description());
        let arg = if opt.name().contains('_') { arg.alias(opt.name().replace('_', "-")) } else { arg };
        match opt.value_name() {
            Some(name) => arg.value_name(name).allow_hyphen_values(true).action(ArgAction::Append),
            None if opt.name() == "verbose" => arg.action(ArgAction::Count),
            None => arg.action(ArgAction::SetTrue),
        }
    };
    let action = |name: &'static str, help: &'static str| {
        Arg::new(name).long(name).help(help).action(ArgAction::SetTrue)
    };
    let command = Command::new("memcached")
        .version(VERSION)
        .about("a memcached-compatible cache server")
        .help_template(format!("{}\nUsage: {{usage}}\n\n{{all-args}}{{after-help}}", versions()))
        .term_width(help::WIDTH)
        .no_binary_name(true)
        .bin_name("memcached")
        .infer_long_args(true)
        .args_override_self(true)
        .disable_version_flag(true)
        .disable_help_subcommand(true)
        .args_conflicts_with_subcommands(true)
        .args(FLAGS.iter().map(flag))
        .arg(
            Arg::new("extended")
                .short('o')
                .long("extended")
                .value_name("LIST")
                .action(ArgAction::Append)
                .help("options from the list below, separated by commas"),
        )
        .arg(
            Arg::new("config")
                .long("config")
                .value_name("FILE")
                .help("read flags from a memcached.conf; those given here override it"),
        )
        .arg(action(
            "check",
            "check the options, users, certificates and resources, print the settings, and exit",
        ))
        .arg(action("man", "print the man page"))
        .arg(
            Arg::new("completions")
                .long("completions")
                .value_name("SHELL")
                .value_parser(clap::value_parser!(Shell))
                .help("print the completions for a shell"),
        )
        .arg(action("license", "say what this program is made from").short('i'))
        .arg(action("version", "print the version").short('V'))
        .arg(Arg::new("strays").action(ArgAction::Append).hide(true))
        .after_help(help::after_flags());
    Tool::augment_subcommands(command)
}

/// An error is a message for the user. Nothing is opened but the config file.
pub fn parse(
    arguments: impl IntoIterator<Item = OsString>,
    environment: impl Fn(&str) -> Option<OsString>,
) -> Result<Invocation, String> {
    let mut arguments: Vec<_> = arguments.into_iter().collect();
    // Other stray words are passed over, but whoever typed one of these doesn't want a server.
    match arguments.first().and_then(|word| word.to_str()) {
        Some(word @ ("help" | "version")) => arguments = vec![format!("--{word}").into()],
        Some(word @ ("stats" | "status")) => {
            return Err(format!("'{word}' isn't a command; memcached top [ADDR] shows a running server"));
        }
        Some("stop") => {
            return Err("'stop' isn't a command; send the server SIGTERM, or use systemctl".into());
        }
        Some(word) if let Some(meant) = mistyped_subcommand(word) => {
            return Err(format!("'{}' isn't a command; did you mean {meant}?", word.escape_debug()));
        }
        _ => {}
    }
    let matches = match command().try_get_matches_from(arguments.into_iter().map(without_level)) {
        Err(help) if help.kind() == ErrorKind::DisplayHelp => return Ok(Invocation::Print(help.to_string())),
        matches => matches.map_err(explain)?,
    };
    if matches.subcommand().is_some() {
        return Ok(Invocation::Tool(Box::new(Tool::from_arg_matches(&matches).map_err(explain)?.check()?)));
    } else if let Some(&shell) = matches.get_one::<Shell>("completions") {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command(), "memcached", &mut script);
        return Ok(Invocation::Print(String::from_utf8_lossy(&script).into()));
    } else if matches.get_flag("version") {
        return Ok(Invocation::Print(versions()));
    } else if matches.get_flag("license") {
        let origin = "It contains no code from memcached or libevent. The crates that it is built with are listed in its Cargo.lock, and its package has their notices.";
        return Ok(Invocation::Print(format!("{}{origin}\n", versions())));
    } else if matches.get_flag("man") {
        return help::man_page(command()).map(Invocation::Print).map_err(|error| error.to_string());
    }

    let mut settings = Settings::default();
    if let Some(path) = matches.get_one::<String>("config").map(Path::new) {
        apply_config(&mut settings, &text_file::read(path)?)
            .map_err(|problem| format!("{}:{problem}", path.display()))?;
        settings.daemon_is_from_file = !matches.get_flag("daemon");
        // Repeats of `-l` and `-v` normally add up, but those on the command line replace the file's.
        settings.listen.retain(|_| !matches.contains_id("listen"));
        if matches.get_count("verbose") > 0 {
            settings.verbosity = 0;
        }
    }
    let flash_files = std::mem::take(&mut settings.flash.files);
    apply(&mut settings, &matches)?;
    if !settings.has_flash() {
        settings.flash.files = flash_files;
    }
    settings.sasl_file =
        environment("MEMCACHED_SASL_PWDB").filter(|path| settings.sasl && !path.is_empty()).map(Into::into);
    settings.port_file =
        environment("MEMCACHED_PORT_FILENAME").filter(|path| !path.is_empty()).map(Into::into);
    if let Some(value) = environment("MEMCACHED_HASH_BULK_MOVE") {
        let buckets = number(&value.to_string_lossy(), 1..=1 << 30);
        settings.cache.buckets_per_step =
            buckets.map_err(|problem| format!("bad MEMCACHED_HASH_BULK_MOVE {value:?}: {problem}"))?;
    }
    settings.finish()?;
    Ok(if matches.get_flag("check") { Invocation::Check } else { Invocation::Serve }(Box::new(settings)))
}

fn mistyped_subcommand(word: &str) -> Option<&'static str> {
    let typed = word.trim().to_lowercase();
    let is_one_slip_from = |name: &str| strsim::damerau_levenshtein(&typed, name) <= 1;
    let is_like = |name: &str| is_one_slip_from(name) || strsim::jaro(&typed, name) >= 0.74;
    let meant = Tool::NAMES.into_iter().find(|name| is_like(name));
    let meant = meant.or_else(|| ["help", "version"].into_iter().find(|name| is_one_slip_from(name)));
    meant.filter(|&meant| meant != word && !word.starts_with('-'))
}

/// memcached takes `--verbose=2`, and counts it as one `-v`.
fn without_level(word: OsString) -> OsString {
    if word.as_encoded_bytes().starts_with(b"--verbose=") { "--verbose".into() } else { word }
}

/// Puts clap's message on one line. Of its tips, only those that name a real option stay.
fn explain(error: clap::Error) -> String {
    let text = error.to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let lines =
        lines.filter(|line| !line.is_empty() && (!line.starts_with("tip: ") || line.contains("similar")));
    let mut message = String::new();
    for line in lines {
        message += if message.is_empty() {
            ""
        } else if message.ends_with(':') {
            " "
        } else {
            "; "
        };
        message += line.trim_start_matches("error: ").trim_start_matches("tip: ");
    }
    let unknown = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument);
    let name =
        unknown.map(|flag| flag.to_string().trim_start_matches('-').replace('-', "_")).unwrap_or_default();
    match extended::usable().find(|opt| opt.name() == name) {
        Some(opt) => format!("--{name} isn't a flag; did you mean -o {}?", opt.spelling),
        None if message.contains("similar") => message,
        None => message + "; -h lists the options",
    }
}

fn times_given(matches: &ArgMatches, switch: &str) -> u8 {
    if switch == "verbose" { matches.get_count(switch) } else { matches.get_flag(switch).into() }
}

fn apply(settings: &mut Settings, matches: &ArgMatches) -> Result<(), String> {
    let values = |name| matches.get_many::<String>(name).into_iter().flatten();
    for opt in FLAGS {
        let label = opt.short.map_or(format!("--{}", opt.name()), |letter| format!("-{letter}"));
        match opt.value_name() {
            Some(_) => values(opt.name()).try_for_each(|value| opt.apply(settings, &label, Some(value)))?,
            None => {
                (0..times_given(matches, opt.name())).try_for_each(|_| opt.apply(settings, &label, None))?
            }
        }
    }
    values("strays").try_for_each(|word| pass_over(settings, word.trim()))?;
    values("extended").try_for_each(|list| extended::apply(settings, list))
}

/// Start scripts have stray words by mistake, and memcached passes over them. But one that was meant as
/// a flag or as a subcommand would start a server that nobody asked for, perhaps on every interface.
fn pass_over(settings: &mut Settings, word: &str) -> Result<(), String> {
    let shown = word.escape_debug();
    if Tool::NAMES.contains(&word) {
        return Err(format!("{word} comes first and takes no flags of the server; see memcached {word} -h"));
    } else if word.starts_with(|first| matches!(first, '\u{2010}'..='\u{2015}' | '\u{2212}')) {
        return Err(format!("'{shown}' starts with a typographic dash; type a plain - instead"));
    } else if !word.is_empty() {
        settings.notes.push(format!("'{shown}' has no effect: no flag takes it as a value"));
    }
    Ok(())
}

/// Reads Debian's format: flags on lines of their own, `logfile PATH`, and `#` comments. An error
/// starts with its line's number.
pub fn apply_config(settings: &mut Settings, bytes: &[u8]) -> Result<(), String> {
    let mut command = command();
    let mut apply_line = |line: &Line| {
        let first = line.first_word();
        let first = first.trim_start_matches(['"', '\'']);
        // Debian's scripts pass over such lines, so they stay in files for years.
        if !first.starts_with('-') && first != "logfile" {
            let (number, found) = (line.number, first.escape_debug());
            let note =
                format!("line {number} of the config file has no effect: '{found}' isn't a flag such as -m");
            settings.notes.push(note);
            return Ok(());
        }
        let mut words = shlex::split(&line.words()?.0).ok_or("a quote isn't closed")?;
        match &mut words[..] {
            [only] if only == "logfile" => return Ok(()),
            [first, ..] if first == "logfile" => first.insert_str(0, "--"),
            _ => {}
        }
        const MISPLACED: &str = "that flag belongs on the command line";
        let matches =
            command.try_get_matches_from_mut(words.into_iter().map(|word| without_level(word.into())));
        let matches = matches.map_err(|error| {
            if error.kind() == ErrorKind::DisplayHelp { MISPLACED.into() } else { explain(error) }
        })?;
        if matches.contains_id("config")
            || matches.contains_id("completions")
            || ["check", "man", "license", "version"].iter().any(|name| matches.get_flag(name))
        {
            return Err(MISPLACED.into());
        }
        apply(settings, &matches)
    };
    let lines = text_file::lines(bytes).map_err(|cause| format!("1: {cause}"))?;
    lines
        .iter()
        .try_for_each(|line| apply_line(line).map_err(|problem| format!("{}: {problem}", line.number)))
}

impl Settings {
    /// The lines of `stats settings`.
    pub fn describe(&self) -> impl Iterator<Item = (&'static str, String)> {
        let declared =
            FLAGS.iter().chain(EXTENDED).filter_map(|opt| opt.shown).map(|(name, show)| (name, show(self)));
        declared.chain([
            ("oldest", self.flushed_at.to_string()),
            ("client_flags_size", size_of::<u32>().to_string()),
            ("detail_enabled", yes_no(self.tracks_prefixes)),
            ("lru_maintainer_thread", yes_no(true)),
            ("temp_lru", yes_no(self.cache.tuning.temporary_ttl.is_some())),
            ("num_threads_per_udp", self.cache.threads.to_string()),
        ])
    }

    /// The lines of `--check`: those of `stats settings`, and the settings that clients aren't shown.
    pub fn describe_all(&self) -> impl Iterator<Item = (&'static str, String)> {
        let flash =
            self.flash.files.iter().map(|(path, size)| format!("{}:{}", path.display(), show_size(*size)));
        let private = [
            ("daemon", yes_no(self.daemon)),
            ("user", self.user.clone().unwrap_or("NULL".into())),
            ("pidfile", show_path(&self.pid_file)),
            ("logfile", show_path(&self.log_file)),
            ("auth_file", show_path(&self.auth_file)),
            ("access_file", show_path(&self.access_file)),
            ("sasl_file", show_path(&self.sasl_file)),
        ];
        let reserves = self
            .cache
            .reserves
            .iter()
            .map(|one| format!("{}={}", one.prefix.escape_ascii(), show_size(one.bytes as u64)));
        self.describe()
            .chain(private)
            .chain(flash.map(|file| ("ext_path", file)))
            .chain(reserves.map(|one| ("reserve", one)))
    }
}
