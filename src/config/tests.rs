//! Command lines and config files, and the settings that they come to.

use super::command_line::apply_config;
use super::extended::EXTENDED;
use super::flags::FLAGS;
use super::option::Effect;
use super::*;

fn settings(arguments: &[&str]) -> Result<Settings, String> {
    match parse(arguments.iter().map(Into::into), |_| None)? {
        Invocation::Serve(settings) => Ok(*settings),
        _ => panic!("{arguments:?} doesn't start a server"),
    }
}

fn settings_of(line: &str) -> Result<Settings, String> {
    settings(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn every_spelling_means_the_same() {
    for spelling in [
        &["-m", "128"][..],
        &["-m128"],
        &["-m 128"],
        &["--memory-limit=128"],
        &["--memory-l", "128m"],
        &["-m", "1", "-vm", "128"],
    ] {
        assert_eq!(settings(spelling).unwrap().cache.memory, 128 << 20, "{spelling:?}");
    }
}

#[test]
fn computed_and_kubernetes_sizes_mean_what_they_say() {
    for (spelling, kilobytes) in [
        ("1024.0", 1 << 20),
        ("972.75", 996_096),
        ("256Mi", 256 << 10),
        ("1.5Gi", 3 << 19),
        ("1.024e+03", 1 << 20),
    ] {
        assert_eq!(settings(&["-m", spelling]).unwrap().cache.memory, kilobytes << 10, "{spelling}");
    }
    assert_eq!(settings(&["-I", "1.5m"]).unwrap().cache.max_item_size, 3 << 19);
    assert_eq!(settings(&["-c", "1228.8", "--napi-ids=2"]).unwrap().max_connections, 1228);
    for wrong in ["nan", "inf", "1e30", "-0.5", "1.2.3", "Mi", "64x"] {
        assert!(settings(&["-m", wrong]).is_err() && settings(&["-c", wrong]).is_err(), "{wrong}");
    }
}

#[test]
fn a_first_word_that_reads_as_a_command_starts_no_server() {
    for word in ["help", "version", "stats", "status", "stop"] {
        let parsed = parse([word, "-p", "1"].map(Into::into), |_| None);
        assert!(matches!(parsed, Ok(Invocation::Print(_)) | Err(_)), "{word}");
    }
    assert!(settings(&["memcached", "-m", "8", "stop"]).is_ok());
}

#[test]
fn lists_add_up() {
    let listeners = "-l 127.0.0.1,::1 -l tag[a]:tag_b_:proto[binary]:notls:[::2]:5";
    let settings =
        settings_of(&format!("{listeners} -o track_sizes --extended=modern,slab_automove")).unwrap();
    let addresses: Vec<_> =
        settings.listen.iter().map(|listen| (listen.host.as_deref().unwrap(), listen.port)).collect();
    assert_eq!(addresses, [("127.0.0.1", None), ("::1", None), ("::2", Some(5))]);
    assert_eq!((settings.tracks_sizes, settings.notes.len()), (true, 1));
}

#[test]
fn what_would_do_nothing_in_silence_gets_a_note() {
    for (line, note) in [
        ("-v 2", "'2' has no effect: no flag takes it as a value"),
        ("-o ssl_verify_mode=2", "the ssl_ options have no effect without -Z"),
        ("--logfile log", "--logfile has no effect without -d: the log goes to standard error"),
        ("-M -o ext_path=flash:64m", "ext_path has no effect with -M: only evicted items go to flash"),
    ] {
        assert_eq!(settings_of(line).unwrap().notes, [note]);
    }
    assert!(settings_of("-o ext_path=flash:64m").unwrap().notes.is_empty());
}

#[test]
fn a_stray_word_that_was_meant_as_a_flag_or_as_top_is_refused() {
    assert!(settings(&["\u{2013}l", "127.0.0.1"]).unwrap_err().contains("typographic dash"));
    assert!(settings(&["-v", "top", "cache:11211"]).unwrap_err().starts_with("top comes first"));
}

#[test]
fn what_a_script_leaves_empty_is_passed_over_unless_it_would_open_every_interface() {
    let started = settings(&["", "-l", "127.0.0.1,", "", "-m", "8"]).unwrap();
    assert_eq!((started.listen.len(), started.cache.memory, started.notes.len()), (1, 8 << 20, 0));
    assert!(settings(&["-l", ","]).is_err() && settings(&["-l", ""]).is_err());
}

#[test]
fn flash_files_on_the_command_line_replace_the_config_files() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "-o ext_path=a:64m,ext_path=b:64m").unwrap();
    let files = |option| {
        let all = settings(&["--config", config.path().to_str().unwrap(), "-o", option]).unwrap();
        all.describe_all().filter(|&(name, _)| name == "ext_path").map(|(_, file)| file).collect::<Vec<_>>()
    };
    assert_eq!(files("ext_path=a:128m"), ["a:128m"]);
    assert_eq!(files("ext_claim"), ["a:64m", "b:64m"]);
}

#[test]
fn one_share_gives_way_to_the_other() {
    let shares = |options| {
        settings(&["-o", options]).map(|settings| (settings.lru.hot_percent, settings.lru.warm_percent))
    };
    assert_eq!((shares("hot_lru_pct=20"), shares("warm_lru_pct=78")), (Ok((20, 60)), Ok((2, 78))));
    assert!(shares("hot_lru_pct=20,warm_lru_pct=61").is_err());
}

#[test]
fn errors_name_the_cause_and_the_way_out() {
    for (line, message) in [
        ("-I 64m", "-I 64m is more than half of -m 64; raise -m or lower -I"),
        ("-o hashpowr=20", "unknown option -o hashpowr; did you mean hashpower?"),
        (
            "-B binry",
            "bad value 'binry' for -B: expected one of auto, negotiate, negotiating, ascii, binary; did you mean binary?",
        ),
        ("-t -1", "bad value '-1' for -t: expected a number from 1 to 1024"),
        ("-o hashpower", "-o hashpower needs a value: hashpower=NUM"),
    ] {
        assert_eq!(settings_of(line).unwrap_err(), message);
    }
}

#[test]
fn a_reserve_is_bytes_or_a_share_of_the_memory() {
    let settings = settings_of("--reserve a:=1g --reserve b=%20=25% --reserve a:=32MiB -m 200").unwrap();
    let reserves: Vec<_> =
        settings.cache.reserves.iter().map(|one| (&*one.prefix, one.bytes >> 20)).collect();
    assert_eq!(reserves, [(&b"a:"[..], 32), (b"b= ", 50)]);
}

#[test]
fn a_reserve_that_cannot_work_is_refused_with_what_to_change() {
    assert!(settings_of("--reserve a=50m --reserve b=5m").is_ok());
    for (line, problem) in [
        ("--reserve a", "expected PREFIX=SIZE"),
        ("--reserve =1m", "expected a prefix"),
        ("--reserve a*=1m", "drop the *"),
        ("--reserve a=32", "expected a size from 1k"),
        ("--reserve a=nan%", "expected a percentage"),
        ("--reserve a=50m --reserve b=8m", "lower --reserve by 3m"),
        ("--reserve a=32m -I 32m", "lower --reserve or -I by 8m"),
        ("--reserve a=16m -o ext_path=flash:1g", "lower --reserve or ext_index_limit by 9m"),
    ] {
        let error = settings_of(line).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn a_config_file_is_read_line_by_line() {
    let mut settings = Settings::default();
    apply_config(
        &mut settings,
        "\u{feff}# comment\r\n-d\r\nlogfile\r\nlogfile '/var/log/a b'\r\n\t-m\t32  # small\r\n-D \\#\r\n-c 5 -t 2"
            .as_bytes(),
    )
    .unwrap();
    assert_eq!(
        (settings.cache.memory, settings.max_connections, settings.prefix_delimiter),
        (32 << 20, 5, b'#')
    );
    assert_eq!(settings.log_file.as_deref(), Some("/var/log/a b".as_ref()));
    assert!(apply_config(&mut settings, b"-m 1\n\n-p x").unwrap_err().starts_with("3: bad value 'x' for -p"));
}

#[test]
fn the_example_config_is_valid() {
    let mut settings = Settings::default();
    apply_config(&mut settings, include_bytes!("../../memcached.conf.example")).unwrap();
    assert_eq!(settings.finish(), Ok(()));
}

#[test]
fn the_manual_names_every_option_that_does_nothing_or_is_refused() {
    let manual = include_str!("../../docs/options.md");
    for opt in FLAGS.iter().chain(EXTENDED).filter(|opt| matches!(opt.effect, Effect::None | Effect::Refused))
    {
        let name = opt.short.map_or(opt.name().into(), |letter| format!("-{letter}"));
        assert!(manual.contains(&format!("`{name}`")), "{name} is missing");
    }
}

#[test]
fn a_first_word_that_is_close_to_a_subcommand_starts_no_server() {
    for word in
        ["tpo", "TOP", "tops", "top ", "pnig", "pign", "pin", "cpoy", "cp", "coppy", "hlep", "verison"]
    {
        assert!(settings(&[word]).is_err_and(|error| error.contains("did you mean")), "{word}");
    }
    for word in ["start", "memcached", "run", "64", "127.0.0.1", "verbose", "true", ""] {
        assert!(settings(&[word]).is_ok(), "{word}");
    }
}
