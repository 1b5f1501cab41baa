//! Reads the transcript files.

use std::fs;

use crate::pattern::Pattern;

pub struct Case {
    pub file: String,
    pub name: String,
    pub flags: String,
    pub steps: Vec<Step>,
}

pub enum Step {
    Send(Pattern),
    Expect(Pattern),
    SendPacket(Fields),
    ExpectPacket(Fields),
    Wait { millis: u64 },
    Closed,
}

/// A binary packet.
pub struct Fields {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub extras: Vec<u8>,
    pub cas: Pattern,
    pub key: Pattern,
    pub value: Pattern,
}

pub fn all() -> impl Iterator<Item = Case> {
    let directory = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/transcripts")).unwrap();
    let paths = directory.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "txt")).flat_map(|path| {
        let (file, text) = (path.file_name().unwrap().to_string_lossy(), fs::read_to_string(&path).unwrap());
        text.split("\n## ").skip(1).map(|block| Case::parse(&file, block)).collect::<Vec<_>>()
    })
}

impl Case {
    fn parse(file: &str, block: &str) -> Self {
        let mut lines = block.trim().lines();
        let (name, mut flags, mut steps) = (lines.next().unwrap().into(), String::new(), Vec::new());
        for line in lines {
            match line.split_once(' ').unwrap_or((line, "")) {
                ("flags", given) => flags = given.into(),
                (">", text) => steps.push(Step::Send(Pattern::parse(text))),
                ("<", text) => steps.push(Step::Expect(Pattern::parse(text))),
                (">b", text) => steps.push(Step::SendPacket(Fields::parse(text))),
                ("<b", text) => steps.push(Step::ExpectPacket(Fields::parse(text))),
                ("wait", seconds) => {
                    steps.push(Step::Wait { millis: (seconds.parse::<f64>().unwrap() * 1000.0) as u64 })
                }
                ("closed", "") => steps.push(Step::Closed),
                _ => panic!("{file} has a line that means nothing: {line:?}"),
            }
        }
        Self { file: file.into(), name, flags, steps }
    }
}

impl Fields {
    fn parse(text: &str) -> Self {
        let field = |name: &str, default| {
            text.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('=')).unwrap_or(default)
        };
        let (extras, byte) = (field("extras", ""), |hex| u8::from_str_radix(hex, 16).unwrap());
        Self {
            opcode: byte(field("op", "")),
            status: byte(field("status", "0")).into(),
            opaque: field("opaque", "0").parse().unwrap(),
            extras: (0..extras.len()).step_by(2).map(|at| byte(&extras[at..at + 2])).collect(),
            cas: Pattern::parse(field("cas", "0")),
            key: Pattern::parse(field("key", "")),
            value: Pattern::parse(field("value", "")),
        }
    }
}
