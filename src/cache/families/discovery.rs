//! Finding the patterns in a sample of keys.
//!
//! The keys are read a *word* at a time, as a trie would hold them. At each step some words are taken for
//! constants, and the keys that have one go on together. For the others the variable part begins there. Those
//! are then read in the same way from their ends, for a suffix, and from after the variable word, for an infix.
//!
//! A word normally ends with a separator. Where none that does is constant, a run of letters may be, as
//! `cache` is in Django's `sessions.cache` followed by a random part.

use super::key_list::{KeyList, sorted};
use super::matcher::{KeyPattern, after_first_word, is_separator, starts_with_name};

/// A step with more words than this has a name or an id in it, rather than a kind of item.
const MOST_KINDS: usize = 16;

/// A step with more numbers than this has an id in it. Fewer are taken for versions, shards or digests.
const MOST_NUMBERS: usize = 4;

/// Among many words, one is still a constant if it has this share of the step's keys, or if it is one of a
/// few that have this many times the usual word's.
const LARGE_SHARE: usize = 12;
const STANDS_OUT: usize = 8;
const MOST_STANDING_OUT: usize = 4;

/// A variable part is opaque if at most one in so many keys has a name there.
const FEW_NAMES: usize = 32;

const SHORTEST_RUN_OF_LETTERS: usize = 3;

/// The patterns that at least `fewest` keys have, each with how many do. The keys are sorted and distinct.
pub fn patterns_in(keys: &[&[u8]], fewest: usize) -> Vec<(KeyPattern, usize)> {
    let mut patterns = Vec::new();
    split(keys, 0, fewest, &mut |prefix, keys| {
        split(&sorted(KeyList::reversed(keys, prefix.len()).iter()), 0, fewest, &mut |ending, keys| {
            let middles = KeyList::reversed(keys, ending.len());
            let names = middles.iter().filter(|middle| starts_with_name(middle)).count();
            let outline = KeyPattern {
                prefix: prefix.into(),
                infix: [].into(),
                suffix: ending.iter().rev().copied().collect(),
                is_opaque: names * FEW_NAMES <= keys.len(),
            };
            let mut without_infix = keys.len();
            split(&sorted(middles.iter().map(after_first_word)), 0, fewest, &mut |infix, keys| {
                // The rest of a UUID may have letters too.
                if infix
                    .iter()
                    .any(|byte| byte.is_ascii_alphabetic() && !(byte.is_ascii_hexdigit() && infix[0] == b'-'))
                {
                    without_infix -= keys.len();
                    patterns.push((KeyPattern { infix: infix.into(), ..outline.clone() }, keys.len()));
                }
            });
            if without_infix >= fewest && prefix.len() + ending.len() > 0 {
                patterns.push((outline, without_infix));
            }
        });
    });
    patterns
}

/// Neighbouring keys that have the same next word.
struct Branch<'a, 'k> {
    /// Its length, or 0 if they have no word there.
    word_len: usize,
    keys: &'a [&'k [u8]],
}

/// Tells `found` of each constant start among keys that share `depth` bytes, with the keys that have it.
/// Returns those of which too few are alike.
fn split<'k>(
    keys: &[&'k [u8]],
    depth: usize,
    fewest: usize,
    found: &mut impl FnMut(&[u8], &[&[u8]]),
) -> Vec<&'k [u8]> {
    let words = by_word(keys, depth);
    let is_constant = constants(&words, depth, fewest);
    let mut others = Vec::new();
    for branch in &words {
        if is_constant(branch) {
            others.extend(split(branch.keys, depth + branch.word_len, fewest, found));
        } else {
            others.extend(branch.keys);
        }
    }

    let runs = by_letters(&others, depth);
    let is_constant = constants(&runs, depth, fewest);
    let mut variable = Vec::<&[u8]>::new();
    for branch in &runs {
        if is_constant(branch) {
            found(&branch.keys[0][..depth + branch.word_len], branch.keys);
        } else {
            variable.extend(branch.keys);
        }
    }

    if variable.len() >= fewest {
        found(&variable[0][..depth], &variable);
        variable.clear();
    }
    variable
}

fn by_word<'a, 'k>(keys: &'a [&'k [u8]], depth: usize) -> Vec<Branch<'a, 'k>> {
    let word = |key: &'k [u8]| {
        let end = key[depth..].iter().position(|&byte| is_separator(byte) || byte.is_ascii_control());
        end.filter(|&end| is_separator(key[depth + end])).map_or(&[][..], |end| &key[depth..=depth + end])
    };
    let groups = keys.chunk_by(|a, b| word(a) == word(b));
    groups.map(|keys| Branch { word_len: word(keys[0]).len(), keys }).collect()
}

fn by_letters<'a, 'k>(keys: &'a [&'k [u8]], depth: usize) -> Vec<Branch<'a, 'k>> {
    let shared_letters = |a: &[u8], b: &[u8]| {
        let pairs = a[depth..].iter().zip(&b[depth..]);
        let shared = pairs.take_while(|(a, b)| a == b && a.is_ascii_alphabetic()).count();
        if shared >= SHORTEST_RUN_OF_LETTERS { shared } else { 0 }
    };
    let groups = keys.chunk_by(|a, b| shared_letters(a, b) > 0);
    groups.map(|keys| Branch { word_len: shared_letters(keys[0], keys[keys.len() - 1]), keys }).collect()
}

/// Whether a word, with its separator, is a time, a date or a generated id. Even if all keys share it now, it will soon be
/// another, so it is never a constant. A digest in hex may be, since that of a template lasts until the next deploy.
fn is_passing(word: &[u8]) -> bool {
    let Some((&separator, text)) = word.split_last() else { return false };
    let (has_digit, is_hex) = (text.iter().any(u8::is_ascii_digit), text.iter().all(u8::is_ascii_hexdigit));
    let is_decimal = text.iter().all(u8::is_ascii_digit);
    let is_year =
        is_decimal && text.len() == 4 && text.starts_with(b"20") && matches!(separator, b'-' | b'/');
    let is_end_of_uuid = is_hex && matches!(text.len(), 8 | 12) && separator == b'-';
    let is_ulid = !is_hex && text.len() >= 20 && text.iter().all(u8::is_ascii_alphanumeric);
    has_digit && (is_decimal && text.len() >= 5 || is_year || is_end_of_uuid || is_ulid)
}

/// Says which of one step's branches have a constant for their word.
fn constants(branches: &[Branch], depth: usize, fewest: usize) -> impl Fn(&Branch) -> bool + use<> {
    let is_number = move |branch: &Branch| {
        let word = &branch.keys[0][depth..depth + branch.word_len - 1];
        word.iter().all(u8::is_ascii_hexdigit) && word.iter().any(u8::is_ascii_digit)
    };
    let words = || branches.iter().filter(|branch| branch.word_len > 0);
    let numbers = words().filter(|branch| is_number(branch)).count();
    let total: usize = branches.iter().map(|branch| branch.keys.len()).sum();
    let mut sizes: Vec<_> = words().map(|branch| branch.keys.len()).collect();
    sizes.sort_unstable();
    let outstanding = sizes.get(sizes.len() / 2).map_or(0, |median| median * STANDS_OUT).max(fewest);
    let few_stand_out = sizes.iter().filter(|&&size| size >= outstanding).count() <= MOST_STANDING_OUT;
    let kinds = sizes.len() - numbers;
    move |branch| {
        let size = branch.keys.len();
        if branch.word_len == 0 || size < fewest || is_passing(&branch.keys[0][depth..][..branch.word_len]) {
            false
        } else if is_number(branch) {
            numbers <= MOST_NUMBERS || size * 2 > total
        } else {
            // A key's first word is seldom variable, however many applications there are.
            let is_first_word = depth == 0 && branch.word_len > 1;
            is_first_word
                || kinds <= MOST_KINDS
                || size * LARGE_SHARE >= total
                || size >= outstanding && few_stand_out
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    type Shape = fn(&mut Rng) -> String;

    /// The patterns in so many keys of each shape, with `…` for the variable part.
    fn patterns(shapes: &[(usize, Shape)]) -> Vec<String> {
        let rng = &mut Rng::with_seed(1);
        let mut keys = Vec::new();
        for &(count, shape) in shapes {
            keys.extend((0..count).map(|_| shape(rng).into_bytes()));
        }
        patterns_of(keys)
    }

    fn patterns_of(mut keys: Vec<Vec<u8>>) -> Vec<String> {
        keys.sort();
        keys.dedup();
        let show = |(KeyPattern { prefix, infix, suffix, .. }, _)| {
            let infix = if infix.is_empty() { String::new() } else { format!("{}…", infix.escape_ascii()) };
            format!("{}…{infix}{}", prefix.escape_ascii(), suffix.escape_ascii())
        };
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        let mut shown: Vec<_> = patterns_in(&keys, 16).into_iter().map(show).collect();
        shown.sort();
        shown
    }

    fn letters(rng: &mut Rng, count: usize) -> String {
        (0..count).map(|_| rng.lowercase()).collect()
    }

    fn md5(rng: &mut Rng) -> String {
        format!("{:032x}", rng.u128(..))
    }

    fn uuid(rng: &mut Rng) -> String {
        format!("{:08x}-{:04x}-{:012x}", rng.u32(..), rng.u16(..), rng.u64(..1 << 48))
    }

    #[test]
    fn the_keys_of_frameworks_are_told_apart() {
        let found = patterns(&[
            (600, |rng| format!(":1:django.contrib.sessions.cache{}", letters(rng, 32))),
            (600, |rng| format!("WANCache:my_wiki:revision-row:{}|#|v", rng.u32(..))),
            (40, |rng| format!("WANCache:my_wiki:page-content-model:{}|#|v", rng.u32(..))),
            (600, |rng| format!("memc.sess.key.{}", md5(rng))),
            (600, |rng| format!("views/_card:5d41402abc4b2a76/products/{}", rng.u32(..))),
            (600, md5),
        ]);
        let expected = [
            ":1:django.contrib.sessions.cache…",
            "WANCache:my_wiki:page-content-model:…|#|v",
            "WANCache:my_wiki:revision-row:…|#|v",
            "memc.sess.key.…",
            "views/_card:5d41402abc4b2a76/products/…",
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_minority_is_found_by_its_start_its_middle_or_its_end() {
        let found = patterns(&[
            (1000, |rng| format!("app:{}:fragment", rng.u32(..))),
            (30, |rng| format!("app:{}:result", rng.u32(..))),
            (1000, |rng| format!("user:{}:feed:{}", rng.u32(..), rng.u32(..))),
            (30, |rng| format!("user:{}:cart:{}", rng.u32(..), rng.u32(..))),
            (1000, uuid),
            (30, |rng| format!("s3:{}", uuid(rng))),
            (30, |rng| format!("job{}", rng.u32(..))),
            (30, |rng| format!("{}/profile/v2", rng.u32(..))),
        ]);
        let expected = [
            "app:…:fragment",
            "app:…:result",
            "job…",
            "s3:…",
            "user:…:cart:…",
            "user:…:feed:…",
            "…/profile/v2",
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn names_and_counters_are_variable() {
        let found = patterns(&[
            (1500, |rng| format!("user:{}:token", letters(rng, 6))),
            (1500, |rng| format!("inbox:{}:{}", letters(&mut Rng::with_seed(rng.u64(..50)), 5), rng.u32(..))),
            (500, |rng| format!("post:{}", 7_654_000 + rng.u32(..999))),
            (500, |rng| format!("key:{:016x}", rng.u16(..))),
            (500, |rng| format!("tenant{}:{}", rng.u32(..1000), rng.u32(..))),
        ]);
        assert_eq!(found, ["inbox:…", "key:…", "post:…", "tenant…", "user:…:token"]);
    }

    #[test]
    fn times_and_generated_ids_are_variable_however_few_there_are() {
        let found = patterns(&[
            (500, |rng| format!("rack::attack:{}:req/ip:{}", 5_995_700 + rng.u8(..2) as u32, rng.u32(..))),
            (500, |rng| format!("S:01J9ZQ3V7KXW8M2N4P6R5T0YB{}:{}", rng.u8(..3), rng.u32(..))),
            (500, |rng| format!("block:3f2504e0-4f89-11d3-9a0c-0305e82c3301:{}", rng.u32(..))),
            (500, |rng| format!("report:2026-12-31:{}", rng.u32(..))),
            (500, |rng| format!("rate:{}:1798712345", rng.u32(..))),
        ]);
        assert_eq!(found, ["S:…", "block:…", "rack::attack:…:req/ip:…", "rate:…", "report:…"]);
    }

    #[test]
    fn random_keys_and_a_few_keys_have_no_family() {
        let found = patterns(&[
            (1500, |rng| format!("{}:{}", letters(rng, 8), rng.u32(..))),
            (1500, |rng| format!("session:secret:{}", rng.u32(..15))),
        ]);
        assert_eq!(found, [""; 0]);
        let rng = &mut Rng::with_seed(1);
        assert_eq!(patterns_of((0..1000).map(|_| rng.u128(..).to_le_bytes().into()).collect()), [""; 0]);
    }
}
