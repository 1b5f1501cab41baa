//! The file of `--access`: a user, a role and any number of key prefixes on each line.

use std::collections::BTreeMap;
use std::sync::Arc;

use percent_encoding::percent_decode;

use super::text_file::{self, Comment, Line};
use super::values::choice;
use crate::cache::{MAX_KEY_LEN, PrefixSet};

/// Each may do all that the one before may.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Role {
    /// For a connection whose user has lost its line.
    #[default]
    None,
    Read,
    Write,
    Admin,
}

#[derive(Debug, Default, PartialEq)]
pub struct Rights {
    pub role: Role,
    /// With none, it has every key.
    pub prefixes: PrefixSet,
}

impl Rights {
    pub fn admin() -> Arc<Self> {
        Arc::new(Self { role: Role::Admin, prefixes: PrefixSet::default() })
    }

    /// Whether every key that starts like this is the user's.
    pub fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.is_empty() || self.prefixes.covers(key)
    }
}

pub type RightsByUser = BTreeMap<Box<[u8]>, Arc<Rights>>;

/// An error starts with its line's number.
pub fn parse(bytes: &[u8]) -> Result<RightsByUser, String> {
    let mut users = RightsByUser::new();
    for line in text_file::lines(bytes).map_err(|cause| format!("1: {cause}"))? {
        parse_line(&line, &mut users).map_err(|problem| format!("{}: {problem}", line.number))?;
    }
    if users.is_empty() {
        Err("1: there are no users; add a line such as: ops admin".into())
    } else {
        Ok(users)
    }
}

fn parse_line(line: &Line, users: &mut RightsByUser) -> Result<(), String> {
    let (words, comment) = line.words()?;
    let words = words.replace("\\#", "#");
    // Either reading of `shop:#new cart:` could grant more than was meant.
    if comment == Comment::WithinWord {
        return Err("a # follows a word; put a space before a comment, or write # as %23".into());
    }
    let [user, role, prefixes @ ..] = &words.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err("expected a user, a role and any prefixes, with spaces between them".into());
    };
    let role = choice(role, &[("read", Role::Read), ("write", Role::Write), ("admin", Role::Admin)])
        .map_err(|problem| format!("bad role '{}': {problem}", role.escape_debug()))?;
    let prefixes = prefixes.iter().copied().map(prefix).collect::<Result<PrefixSet, _>>()?;
    if role == Role::Admin && !prefixes.is_empty() {
        return Err("an admin can dump and flush every key; drop the prefixes, or use the role write".into());
    }
    // `shop write #tag:` would otherwise give every key.
    if prefixes.is_empty() && role != Role::Admin && comment != Comment::None {
        return Err(
            "a comment here may have been meant as a prefix; give it a line of its own, or write # as %23"
                .into(),
        );
    }
    match users.insert(decoded(user)?, Arc::new(Rights { role, prefixes })) {
        Some(_) => Err(format!("{} has a line already; put all of its prefixes on one", user.escape_debug())),
        None => Ok(()),
    }
}

fn decoded(word: &str) -> Result<Box<[u8]>, String> {
    if word.starts_with(['"', '\'', '\u{2018}', '\u{201c}']) {
        return Err(format!("{} is in quotes; drop them, and write a space as %20", word.escape_debug()));
    }
    if ["//", ";", "--", "\u{ff03}"].contains(&word) {
        return Err(format!("'{word}' doesn't start a comment; use #"));
    }
    Ok(percent_decode(word.as_bytes()).collect())
}

pub(super) fn prefix(word: &str) -> Result<Box<[u8]>, String> {
    match (word.chars().next_back(), decoded(word)?) {
        (Some(last @ ('*' | ',')), _) => Err(format!(
            "'{}' is a plain prefix; drop the {last}, or write it as %{:X}",
            word.escape_debug(),
            last as u8
        )),
        (_, prefix) if prefix.len() > MAX_KEY_LEN => {
            Err(format!("a prefix is longer than {MAX_KEY_LEN} bytes"))
        }
        (_, prefix) => Ok(prefix),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "# who\nops admin # us\nshop\tWrite shop: shop:x\u{a0}cart:\u{a0}# not blog:\nb%20i read %23t%C3%A4g\nall read";

    #[test]
    fn each_line_gives_a_user_a_role_and_prefixes() {
        let rights = |role, prefixes: &[&str]| Arc::new(Rights { role, prefixes: prefixes.iter().collect() });
        let expected = [
            ("ops", rights(Role::Admin, &[])),
            ("shop", rights(Role::Write, &["cart:", "shop:"])),
            ("b i", rights(Role::Read, &["#täg"])),
            ("all", rights(Role::Read, &[])),
        ];
        let expected = RightsByUser::from(expected.map(|(user, rights)| (user.as_bytes().into(), rights)));
        assert_eq!(parse(FILE.as_bytes()), Ok(expected));
    }

    #[test]
    fn a_line_that_could_be_misread_is_refused_with_its_number() {
        for (line, problem) in [
            ("shop", "expected a user"),
            ("shop,write,shop:", "expected a user"),
            ("shop wirte shop:", "did you mean write?"),
            ("shop admin shop:", "drop the prefixes"),
            ("shop write #tag:", "%23"),
            ("shop write\u{a0}#tag:", "%23"),
            ("shop write shop:# not cart:", "%23"),
            ("shop write shop: // not cart:", "use #"),
            ("shop write shop:\u{2028}blog write blog:", "U+2028"),
            ("shop write shop:*", "%2A"),
            ("shop write shop:, cart:", "%2C"),
            ("shop write \"shop:\"", "in quotes"),
            ("ops read", "has a line already"),
        ] {
            let error = parse(format!("ops admin\n\n{line}").as_bytes()).unwrap_err();
            assert!(error.starts_with("3: ") && error.contains(problem), "{error}");
        }
        assert!(parse(b"# nobody").is_err());
    }

    #[test]
    fn a_user_has_exactly_the_keys_that_start_with_one_of_its_prefixes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = || (0..rng.u8(1..5)).map(|_| rng.char('a'..='c')).collect::<String>();
        for _ in 0..200 {
            let prefixes = [word(), word(), word(), word()];
            let users = parse(format!("u read {}", prefixes.join(" ")).as_bytes()).unwrap();
            for key in (0..30).map(|_| word()) {
                assert_eq!(
                    users[&b"u"[..]].covers(key.as_bytes()),
                    prefixes.iter().any(|one| key.starts_with(one))
                );
            }
        }
    }
}
