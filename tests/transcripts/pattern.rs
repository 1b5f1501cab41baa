//! The text of a transcript's line: bytes, and placeholders for what the server may choose.

use std::collections::BTreeMap;

/// The numbers that `{cas:NAME}` has stood for so far.
pub type Names = BTreeMap<String, u64>;

pub struct Pattern {
    pub source: String,
    parts: Vec<Part>,
    /// How many line feeds it has.
    pub lines: usize,
}

enum Part {
    Bytes(Vec<u8>),
    Cas(String),
    About(u64),
    Any,
    Error,
}

impl Pattern {
    pub fn parse(source: &str) -> Self {
        let (mut rest, mut parts, mut lines) = (source, Vec::new(), 0);
        while !rest.is_empty() {
            let (part, length) = Part::parse(rest);
            if let Part::Bytes(bytes) = &part {
                lines += memchr::memchr_iter(b'\n', bytes).count();
            }
            parts.push(part);
            rest = &rest[length..];
        }
        Self { source: source.into(), parts, lines }
    }

    /// The bytes to send.
    pub fn fill(&self, names: &Names) -> Vec<u8> {
        let mut filled = Vec::new();
        for part in &self.parts {
            match part {
                Part::Bytes(bytes) => filled.extend_from_slice(bytes),
                Part::Cas(name) => filled.extend(names[name].to_string().bytes()),
                _ => panic!("only a reply can match {}", self.source),
            }
        }
        filled
    }

    pub fn matches(&self, reply: &[u8], names: &mut Names) -> bool {
        self.parts.iter().try_fold(reply, |rest, part| part.strip(rest, names)).is_some_and(<[u8]>::is_empty)
    }
}

impl Part {
    /// The part at the start of `text`, and how much of it that takes.
    fn parse(text: &str) -> (Self, usize) {
        let byte = |byte| Self::Bytes(vec![byte]);
        match text.as_bytes() {
            [b'\\', b'x', ..] => (byte(u8::from_str_radix(&text[2..4], 16).unwrap()), 4),
            [b'\\', b'r', ..] => (byte(b'\r'), 2),
            [b'\\', b'n', ..] => (byte(b'\n'), 2),
            [b'\\', b't', ..] => (byte(b'\t'), 2),
            [b'\\', b's', ..] => (byte(b' '), 2),
            [b'\\', b'\\', ..] => (byte(b'\\'), 2),
            [b'\\', ..] => panic!("an unknown escape starts {text:?}"),
            [b'{', ..] => {
                let end = text.find('}').expect("a closing brace");
                (Self::braced(&text[1..end]), end + 1)
            }
            _ => {
                let end = text.find(['\\', '{']).unwrap_or(text.len());
                (Self::Bytes(text[..end].into()), end)
            }
        }
    }

    fn braced(text: &str) -> Self {
        match text.split_once([':', '*']).unwrap_or((text, "")) {
            ("cas", name) => Self::Cas(name.into()),
            ("about", seconds) => Self::About(seconds.parse().unwrap()),
            ("any", "") => Self::Any,
            ("error", "") => Self::Error,
            (letter, times) => Self::Bytes(letter.repeat(times.parse().expect("a count")).into()),
        }
    }

    /// What follows this part, if `reply` starts with it.
    fn strip<'a>(&self, reply: &'a [u8], names: &mut Names) -> Option<&'a [u8]> {
        let until =
            |ends: &[u8]| reply.split_at(reply.iter().take_while(|byte| !ends.contains(byte)).count());
        let number = || {
            let (word, rest) = until(b" \r\n");
            Some((str::from_utf8(word).ok()?.parse::<u64>().ok()?, rest))
        };
        match self {
            Self::Bytes(bytes) => reply.strip_prefix(&bytes[..]),
            Self::Cas(name) => {
                let (cas, rest) = number()?;
                names.entry(name.clone()).or_insert(cas);
                let is_its_own = names.iter().all(|(other, &known)| (other == name) == (known == cas));
                (cas != 0 && is_its_own).then_some(rest)
            }
            Self::About(seconds) => {
                number().and_then(|(got, rest)| (got.abs_diff(*seconds) <= 2).then_some(rest))
            }
            Self::Any => Some(until(b" \r\n")).and_then(|(word, rest)| (!word.is_empty()).then_some(rest)),
            Self::Error => {
                let (line, rest) = until(b"\r\n");
                (line == b"ERROR" || line.starts_with(b"CLIENT_ERROR ")).then_some(rest)
            }
        }
    }
}

#[test]
fn placeholders_refuse_what_they_do_not_stand_for() {
    let matches = |pattern, reply: &str| Pattern::parse(pattern).matches(reply.as_bytes(), &mut Names::new());
    let all = r"{cas:A} {cas:B} {cas:A} t{about:9} {any} {x*2}\r\n{error}";
    assert!(matches(all, "1 2 1 t7 w xx\r\nCLIENT_ERROR why"));
    for (pattern, reply) in [
        ("{cas:A}", "0"),
        ("{cas:A} {cas:A}", "1 2"),
        ("{cas:A} {cas:B}", "1 1"),
        ("{about:9}", "6"),
        ("{any}", "two words"),
        ("{error}", "SERVER_ERROR why"),
        ("{x*2}", "xxx"),
    ] {
        assert!(!matches(pattern, reply), "{pattern} matched {reply}");
    }
}
