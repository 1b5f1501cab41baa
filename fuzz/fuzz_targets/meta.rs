//! A session of meta commands with arbitrary flags.
#![no_main]

use arbitrary::Arbitrary;
use embercache_fuzz::{Key, MAX_REQUESTS, Server, Value};

#[derive(Arbitrary, Debug)]
enum Token<'a> {
    None,
    Small(i8),
    Large(u64),
    Letter(u8),
    Bytes(&'a [u8]),
}

#[derive(Arbitrary, Debug)]
struct Request<'a> {
    command: u8,
    key: Key<'a>,
    flags: Vec<(u8, Token<'a>)>,
    value: Value<'a>,
}

fn pick(letters: &[u8], number: u8) -> u8 {
    letters[usize::from(number) % letters.len()]
}

impl Request<'_> {
    fn encode(&self) -> Vec<u8> {
        let (command, value) = (pick(b"gsdaen", self.command), self.value.to_vec());
        let mut words = vec![vec![b'm', command], self.key.to_vec()];
        words.extend((command == b's').then(|| value.len().to_string().into()));
        words.extend(self.flags.iter().map(|(letter, token)| {
            let token = match *token {
                Token::None => Vec::new(),
                Token::Small(number) => number.to_string().into(),
                Token::Large(number) => number.to_string().into(),
                Token::Letter(number) => vec![pick(b"SERAPID+-", number)],
                Token::Bytes(bytes) => bytes.to_vec(),
            };
            [vec![pick(b"bcfhklqstuvxICDEFJLMNOPRTz", *letter)], token].concat()
        }));
        let body: &[&[u8]] = if command == b's' { &[&value, b"\r\n"] } else { &[] };
        [&words.join(&b' ')[..], b"\r\n", &body.concat()].concat()
    }
}

libfuzzer_sys::fuzz_target!(|session: (Server, u8, Vec<Request>)| {
    let (server, piece, requests) = session;
    let input: Vec<_> = requests.iter().take(MAX_REQUESTS).map(Request::encode).collect();
    server.converse(&input.concat(), piece);
});
