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
fn lists_add_up() {
    let settings = settings(&[
        "-l",
        "127.0.0.1,::1",
        "-l",
        "tag[a]:proto[binary]:notls:[::2]:5",
        "-o",
        "track_sizes",
        "--extended=modern,slab_automove",
    ])
    .unwrap();
    let addresses: Vec<_> =
        settings.listen.iter().map(|listen| (listen.host.as_deref().unwrap(), listen.port)).collect();
    assert_eq!(addresses, [("127.0.0.1", None), ("::1", None), ("::2", Some(5))]);
    assert_eq!((settings.tracks_sizes, settings.notes.len()), (true, 1));
}

#[test]
fn flash_without_eviction_gets_a_note() {
    let notes = |flag| settings(&[flag, "-o", "ext_path=flash:64m"]).unwrap().notes;
    assert_eq!(notes("-M"), ["ext_path has no effect with -M: only evicted items go to flash"]);
    assert!(notes("-C").is_empty());
}

#[test]
fn one_share_gives_way_to_the_other() {
    let shares = |options| {
        settings(&["-o", options])
            .map(|settings| (settings.cache.tuning.hot_percent, settings.cache.tuning.warm_percent))
    };
    assert_eq!((shares("hot_lru_pct=20"), shares("warm_lru_pct=78")), (Ok((20, 60)), Ok((2, 78))));
    assert!(shares("hot_lru_pct=20,warm_lru_pct=61").is_err());
}

#[test]
fn errors_name_the_cause_and_the_way_out() {
    let cases = [
        (&["-I", "64m"][..], "-I 64m is more than half of -m 64; raise -m or lower -I"),
        (&["-o", "hashpowr=20"], "unknown option -o hashpowr; did you mean hashpower?"),
        (
            &["-B", "binry"],
            "bad value 'binry' for -B: expected one of auto, negotiate, ascii, binary; did you mean binary?",
        ),
        (&["-t", "-1"], "bad value '-1' for -t: expected a number from 1 to 1024"),
        (&["-o", "hashpower"], "-o hashpower needs a value: hashpower=NUM"),
        (&["-U", "5", "-Y", "f"], "UDP can't authenticate, so -U would bypass -S and -Y; drop -U"),
    ];
    for (arguments, message) in cases {
        assert_eq!(settings(arguments).unwrap_err(), message);
    }
}

#[test]
fn a_config_file_is_read_line_by_line() {
    let mut settings = Settings::default();
    apply_config(
        &mut settings,
        "\u{feff}# comment\r\n-d\r\nlogfile '/var/log/a b'\r\n\t-m\t32  # small\r\n-D \\#\r\n-c 5 -t 2"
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
    for opt in
        FLAGS.iter().chain(EXTENDED).filter(|opt| matches!(opt.effect, Effect::None(_) | Effect::Refused(_)))
    {
        let name = opt.short.map_or(opt.name().into(), |letter| format!("-{letter}"));
        assert!(manual.contains(&format!("`{name}`")), "{name} is missing");
    }
}
