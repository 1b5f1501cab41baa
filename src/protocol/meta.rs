//! The meta commands `mg`, `ms`, `md`, `ma` and `me`: their flags parsed, and their replies
//! encoded.
//!
//! A reply lists the flags that were asked for in the request's order, so encoding reads the
//! request's flags a second time.

use super::fixed_reply::FixedReply;
use super::line::{self, ParseError};
use super::output::Output;
use super::request::{Body, Command, Dialect, KeyBuffer, Request};
use super::words::{Words, number, signed};
use crate::cache::{Arithmetic, Delete, Expiry, Fetch, Hit, Lease, Mode, Now, Outcome, Status, Store};

/// The longest opaque token, with its `O`. The limit is memcached's.
const MAX_OPAQUE_LEN: usize = 32;

const BAD_TOKEN: FixedReply = FixedReply::text("CLIENT_ERROR bad token in command line format");
const BAD_FLAG: FixedReply = FixedReply::text("CLIENT_ERROR invalid or duplicate flag");
const BAD_KEY: FixedReply = FixedReply::text("CLIENT_ERROR error decoding key");
const BAD_ARITHMETIC_MODE: FixedReply = FixedReply::text("CLIENT_ERROR invalid mode for ma M token");
const LONG_OPAQUE: FixedReply = FixedReply::text("CLIENT_ERROR opaque token too long");

/// The flags of one command. Each command accepts them all, and ignores those it has no use for.
#[derive(Default)]
struct MetaFlags {
    /// A bit for each letter.
    seen: u64,
    ttl: Option<Expiry>,
    create: Option<Expiry>,
    refresh: Option<Expiry>,
    /// Flags act in order: after `T`, `R` judges the new lifetime and `N` replaces it.
    refresh_follows_ttl: bool,
    create_follows_ttl: bool,
    cas: Option<u64>,
    new_cas: Option<u64>,
    client_flags: u32,
    mode: Option<u8>,
    initial: u64,
    delta: Option<u64>,
}

const fn bit(letter: u8) -> u64 {
    1 << (letter % 64)
}

impl MetaFlags {
    #[inline]
    fn has(&self, letter: u8) -> bool {
        self.seen & bit(letter) != 0
    }

    #[inline(always)]
    fn read(&mut self, words: Words, now: Now) -> Result<(), &'static FixedReply> {
        for word in words {
            let letter = word[0];
            let token = &word[1..];
            match letter {
                // These are hints to a proxy.
                b'P' | b'L' => continue,
                b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' | b'I' => {}
                _ => self.read_token(letter, token, now)?,
            }
            if self.has(letter) {
                return Err(&const { FixedReply::text("CLIENT_ERROR duplicate flag") });
            }
            self.seen |= bit(letter);
        }
        Ok(())
    }

    fn read_token(&mut self, letter: u8, token: &[u8], now: Now) -> Result<(), &'static FixedReply> {
        let expiry = || signed(token).map(|exptime| Expiry::from_exptime(exptime, now)).ok_or(&BAD_TOKEN);
        let unsigned = || number(token).ok_or(&BAD_TOKEN);
        match letter {
            b'O' if token.len() >= MAX_OPAQUE_LEN => return Err(&LONG_OPAQUE),
            b'O' => {}
            b'T' => self.ttl = Some(expiry()?),
            b'N' => (self.create, self.create_follows_ttl) = (Some(expiry()?), self.has(b'T')),
            b'R' => {
                self.refresh = Some(expiry()?).filter(|&time| time != Expiry::NEVER);
                self.refresh_follows_ttl = self.has(b'T');
            }
            b'C' => self.cas = Some(unsigned()?),
            b'E' => self.new_cas = Some(unsigned()?).filter(|&cas| cas != 0),
            b'J' => self.initial = unsigned()?,
            b'D' => self.delta = Some(unsigned()?),
            b'F' => self.client_flags = number(token).ok_or(&FixedReply::BAD_FORMAT)?,
            b'M' => match token {
                &[mode] => self.mode = Some(mode),
                _ => return Err(&const { FixedReply::text("CLIENT_ERROR incorrect length for M token") }),
            },
            _ => return Err(&const { FixedReply::text("CLIENT_ERROR invalid flag") }),
        }
        Ok(())
    }

    #[inline]
    fn created_expiry(&self) -> Option<Expiry> {
        self.create.map(|create| self.ttl.filter(|_| !self.create_follows_ttl).unwrap_or(create))
    }

    /// Reads the flags that follow a key, and fills in all of the request but its command.
    #[inline(always)]
    fn read_into<'a>(
        &mut self,
        request: &mut Request<'a>,
        key: Option<&'a [u8]>,
        words: Words<'a>,
        now: Now,
    ) -> Result<(), &'static FixedReply> {
        const RETURNED: u64 =
            bit(b'c') | bit(b'f') | bit(b'h') | bit(b'k') | bit(b'l') | bit(b'O') | bit(b's') | bit(b't');
        request.key = line::valid_key(key.ok_or(&FixedReply::BAD_FORMAT)?)?;
        self.read(words, now)?;
        request.dialect = Dialect::Meta { quiet: self.has(b'q'), base64: self.has(b'b') };
        // If nothing is to be sent back, the reply needn't read the flags again.
        if self.seen & RETURNED != 0 {
            request.flags = words.rest();
        }
        if request.plain_key(&mut KeyBuffer::new()).is_empty() { Err(&BAD_KEY) } else { Ok(()) }
    }
}

#[inline]
pub fn get<'a>(request: &mut Request<'a>, mut words: Words<'a>, now: Now) -> Result<(), &'static FixedReply> {
    let key = words.key();
    let mut flags = MetaFlags::default();
    flags.read_into(request, key, words, now)?;
    let lease = Lease {
        create: flags.created_expiry(),
        new_cas: flags.new_cas,
        if_expires_before: flags.refresh,
        judges_touched: flags.refresh_follows_ttl,
        held_cas: flags.cas,
        never_wins: false,
    };
    let wants_value = flags.has(b'v');
    let bumps = !flags.has(b'u');
    request.command = Command::Fetch(Fetch { wants_value, bumps, touch: flags.ttl, lease: Some(lease) });
    Ok(())
}

#[inline]
pub fn set<'a>(request: &mut Request<'a>, mut words: Words<'a>, now: Now) -> Result<(), ParseError> {
    const BAD_MODE: FixedReply = FixedReply::text("CLIENT_ERROR invalid mode for ms M token");
    let key = words.key();
    let mut flags = MetaFlags::default();
    let len = words.next().and_then(line::value_len).ok_or(&FixedReply::BAD_FORMAT)?;
    flags.read_into(request, key, words, now).map_err(|fixed| ParseError(fixed, Some(len)))?;
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err(ParseError(&BAD_MODE, Some(len))),
    };
    let store = Store {
        mode,
        flags: flags.client_flags,
        expiry: flags.ttl.unwrap_or(Expiry::NEVER),
        if_cas: flags.cas,
        new_cas: flags.new_cas,
        accepts_stale: flags.has(b'I'),
        create: flags.create,
        ..Store::SET
    };
    request.command = Command::Store(store, Body::Incomplete { len });
    Ok(())
}

/// `md` and `ma` word every fault in a flag alike.
fn as_bad_flag(fixed: &'static FixedReply) -> &'static FixedReply {
    if [&FixedReply::BAD_FORMAT, &BAD_KEY, &LONG_OPAQUE].contains(&fixed) { fixed } else { &BAD_FLAG }
}

pub fn delete<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
    now: Now,
) -> Result<(), &'static FixedReply> {
    let key = words.key();
    let mut flags = MetaFlags::default();
    flags.read_into(request, key, words, now).map_err(as_bad_flag)?;
    request.command = Command::Delete(Delete {
        if_cas: flags.cas,
        invalidates: flags.has(b'I'),
        empties: flags.has(b'x'),
        new_cas: flags.new_cas,
        touch: flags.ttl,
    });
    Ok(())
}

pub fn arithmetic<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
    now: Now,
) -> Result<(), &'static FixedReply> {
    let key = words.key();
    let mut flags = MetaFlags::default();
    flags.read_into(request, key, words, now).map_err(as_bad_flag)?;
    // Here the reply depends on `v` too.
    request.flags = words.rest();
    request.command = Command::Arithmetic(Arithmetic {
        decrements: match flags.mode {
            None | Some(b'I' | b'+') => false,
            Some(b'D' | b'-') => true,
            Some(_) => return Err(&BAD_ARITHMETIC_MODE),
        },
        delta: flags.delta.unwrap_or(1),
        if_cas: flags.cas.filter(|&cas| cas != 0),
        new_cas: flags.new_cas,
        touch: flags.ttl,
        create: flags.created_expiry().map(|expiry| (flags.initial, expiry)),
    });
    Ok(())
}

pub fn inspect<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
    now: Now,
) -> Result<(), &'static FixedReply> {
    request.command = Command::Inspect;
    let key = words.key();
    // It has one flag, and ignores any other word.
    let flags = if words.any(|word| word == b"b") { &b"b"[..] } else { b"" };
    MetaFlags::default().read_into(request, key, Words::new(flags), now)
}

/// Appends the flags that a request asked to have back, in its order. `number` gives the value of
/// any but the key and the opaque token, if this reply has one.
#[inline]
fn return_flags(out: &mut Output, request: &Request, mut number: impl FnMut(u8) -> Option<i128>) {
    for word in Words::new(request.flags) {
        match word[0] {
            b'O' => {
                out.put(b" ").put(word);
            }
            b'k' if matches!(request.dialect, Dialect::Meta { base64: true, .. }) => {
                _ = out.put(b" k").put(request.key).put(b" b")
            }
            b'k' => {
                out.put(b" k").put(request.key);
            }
            letter => match number(letter).map(u64::try_from) {
                Some(Ok(number)) => {
                    out.put(&[b' ', letter]).number(number);
                }
                Some(Err(_)) => {
                    out.put(&[b' ', letter]).put(b"-1");
                }
                None => {}
            },
        }
    }
}

fn seconds_left(expiry: Expiry, now: Now) -> i128 {
    expiry.remaining(now).map_or(-1, i128::from)
}

#[inline]
pub fn encode_hit_line(out: &mut Output, request: &Request, hit: Hit, now: Now) {
    let meta = hit.meta;
    let len = hit.len as u64;
    let _ = if hit.sends_value { out.put(b"VA ").number(len) } else { out.put(b"HD") };
    // A `t` in front of `T` gives the lifetime that the item had.
    let mut expiry = meta.expiry;
    return_flags(out, request, |letter| match letter {
        b's' => Some(len.into()),
        b'f' => Some(meta.flags.into()),
        b'c' => Some(meta.cas.into()),
        b't' => Some(seconds_left(expiry, now)),
        b'h' => Some(meta.marks.fetched.into()),
        b'l' => Some(meta.accessed.age_secs(now).into()),
        b'T' => {
            expiry = hit.expiry;
            None
        }
        _ => None,
    });
    for (is_set, mark) in [(meta.marks.won, b" Z"), (meta.marks.stale, b" X"), (hit.won, b" W")] {
        if is_set {
            out.put(mark);
        }
    }
    out.put(b"\r\n");
}

pub fn encode_miss(out: &mut Output, request: &Request) {
    return_flags(out.put(b"EN"), request, |_| None);
    out.put(b"\r\n");
}

#[inline]
pub fn encode_outcome(out: &mut Output, request: &Request, outcome: &Outcome, quiet: bool, now: Now) {
    let is_done = outcome.status == Status::Done;
    let (is_store, is_counted) = match request.command {
        Command::Store(..) => (true, false),
        command => (false, is_done && matches!(command, Command::Arithmetic(_))),
    };
    let sends_number = is_counted && Words::new(request.flags).any(|word| word[0] == b'v');
    match outcome.status {
        Status::Done if quiet => return,
        Status::Done if sends_number => out.put(b"VA ").number(outcome.value_len.into()),
        Status::Done => out.put(b"HD"),
        Status::NotStored => out.put(b"NS"),
        Status::Exists => out.put(b"EX"),
        status => match line::error_line(status) {
            Some(line) => {
                out.line(line);
                return;
            }
            None => out.put(b"NF"),
        },
    };
    return_flags(out, request, |letter| match letter {
        b'c' if is_store || is_counted => Some(outcome.cas.into()),
        b's' if is_store => Some(outcome.value_len.into()),
        b't' if is_counted => Some(seconds_left(outcome.expiry, now)),
        _ => None,
    });
    out.put(b"\r\n");
    if sends_number {
        out.number(outcome.number).put(b"\r\n");
    }
}
