//! What a program leaves for the next one in its process, as `docs/formats.md` describes it. Every later release must
//! be able to read it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use socket2::Socket;

use super::Census;
use crate::cache::Layout;
use crate::kept_files::KeptFiles;
use crate::process::descriptors;
use crate::protocol::Protocol;
use crate::snapshot;

const MAGIC: &str = "EMBERUPG";
pub const VERSION: u32 = 2;

/// Has the descriptor of the hand-over, a space, and the id of the process that is being upgraded.
pub const VARIABLE: &str = "EMBERCACHE_HAND_OVER";

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// How the process was first started.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origin {
    /// What its relative paths start from.
    pub directory: PathBuf,
    /// Whether it was root, and has since become the user of `-u`.
    pub has_left_root: bool,
    pub user: Option<String>,
}

/// All that is known of a connection that is at rest.
#[derive(Debug, Default, PartialEq)]
pub struct SessionState {
    pub protocol: Option<Protocol>,
    pub user: Option<Box<[u8]>>,
    /// What has been read and not run. It starts where a request does.
    pub input: Vec<u8>,
    /// What is still to be sent.
    pub output: Vec<u8>,
}

pub struct KeptConnection {
    pub socket: Socket,
    /// As `stats conns` names it.
    pub listener: String,
    pub state: SessionState,
}

/// A server that has stopped between requests.
pub struct Paused {
    /// See [`Clock::offset`](crate::server::clock::Clock::offset).
    pub clock_offset: u64,
    /// With its version as a restart file.
    pub image: (Arc<File>, u32),
    pub connections: Vec<KeptConnection>,
}

#[derive(Default)]
pub struct HandOver {
    pub origin: Origin,
    pub files: KeptFiles,
    /// The sockets that a service manager has opened, and those that the process has bound.
    pub activated: Vec<Socket>,
    pub sockets: Vec<Socket>,
    /// The [record of upgrades](crate::process::upgrade_status).
    pub status: Option<File>,
    /// Where the check leaves its [recording](crate::config::recording).
    pub recording: Option<File>,
    /// Only for a check.
    pub census: Option<Census>,
    /// None in a check, during which the server goes on.
    pub paused: Option<Paused>,
}

impl HandOver {
    /// The one that was left for this process or, in a check, for its parent.
    pub fn receive(is_check: bool) -> anyhow::Result<Option<Self>> {
        let upgraded = if is_check { std::os::unix::process::parent_id() } else { std::process::id() };
        let variable = std::env::var(VARIABLE).unwrap_or_default();
        let Some(descriptor) = variable.strip_suffix(&format!(" {upgraded}")) else {
            ensure!(!is_check, "only a server that is being upgraded can ask for this check; see --check");
            return Ok(None);
        };
        let read = || {
            let mut bytes = Vec::new();
            File::from(descriptors::take(descriptor.parse()?)?).read_to_end(&mut bytes)?;
            Self::decode(&bytes, |number| Ok(descriptors::take(number)?))
        };
        read().map(Some).context("cannot take over from the last program")
    }

    /// Writes it to an empty file, and runs `pass` with the value for [`VARIABLE`]. Until that returns, any program that
    /// the process starts inherits every descriptor.
    pub fn send<T>(&self, file: &File, pass: impl FnOnce(String) -> io::Result<T>) -> io::Result<T> {
        let mut passed = vec![file.as_fd()];
        let bytes = self.encode(|descriptor| {
            passed.push(descriptor);
            descriptor.as_raw_fd()
        });
        let set_inherited =
            |is_inherited| passed.iter().try_for_each(|one| descriptors::set_inherited(one, is_inherited));
        file.write_all_at(&bytes, 0)?;
        let result =
            set_inherited(true).and_then(|()| pass(format!("{} {}", file.as_raw_fd(), std::process::id())));
        set_inherited(false).and(result)
    }

    fn encode<'a>(&'a self, mut number: impl FnMut(BorrowedFd<'a>) -> i32) -> Vec<u8> {
        let escaped = |field: &[u8]| percent_encode(field, ESCAPED).to_string();
        let mut buffers: Vec<&[u8]> = Vec::new();
        let mut text = format!("{MAGIC} {VERSION}\nformats {} {}\n", snapshot::VERSION, Layout::VERSION);
        let Origin { directory, has_left_root, user } = &self.origin;
        text += &format!("directory {}\n", escaped(directory.as_os_str().as_bytes()));
        if *has_left_root {
            text += &format!("user {}\n", escaped(user.as_deref().unwrap_or("").as_bytes()));
        }
        for (path, file) in &self.files.0 {
            text += &format!("file {} {}\n", number(file.as_fd()), escaped(path.as_os_str().as_bytes()));
        }
        for (kind, sockets) in [("activated", &self.activated), ("socket", &self.sockets)] {
            text.extend(sockets.iter().map(|socket| format!("{kind} {}\n", number(socket.as_fd()))));
        }
        for (kind, file) in [("status", &self.status), ("recording", &self.recording)] {
            text.extend(file.iter().map(|file| format!("{kind} {}\n", number(file.as_fd()))));
        }
        for (name, numbers) in self.census.iter().flat_map(Census::lines) {
            let numbers: String = numbers.iter().map(|number| format!(" {number}")).collect();
            text += &format!("census {name}{numbers}\n");
        }
        if let Some(Paused { clock_offset, image: (image, version), connections }) = &self.paused {
            text += &format!("cache {} {version} {clock_offset}\n", number(image.as_fd()));
            for KeptConnection { socket, listener, state } in connections {
                let SessionState { protocol, user, input, output } = state;
                let protocol = match protocol {
                    None => "any",
                    Some(Protocol::Text) => "text",
                    Some(Protocol::Binary) => "binary",
                };
                let [listener, user] =
                    [listener.as_bytes(), user.as_deref().unwrap_or_default()].map(escaped);
                text += &format!("connection {} {protocol} {listener} {user}", number(socket.as_fd()));
                text += &format!(" {} {}\n", input.len(), output.len());
                buffers.extend([&input[..], output]);
            }
        }
        [text.as_bytes(), b"\n"].into_iter().chain(buffers).collect::<Vec<_>>().concat()
    }

    fn decode(all: &[u8], mut take: impl FnMut(i32) -> anyhow::Result<OwnedFd>) -> anyhow::Result<Self> {
        let blank_line = all.array_windows().position(|pair| pair == b"\n\n");
        let (text, mut buffers) = blank_line.map_or((all, &[][..]), |at| (&all[..at], &all[at + 2..]));
        let text = str::from_utf8(text)?;
        let mut buffer =
            |len: &str| anyhow::Ok(buffers.split_off(..len.parse()?).context("it is cut short")?.to_vec());
        let bytes = |field| percent_decode_str(field).collect::<Vec<_>>();
        let path = |field| PathBuf::from(std::ffi::OsString::from_vec(bytes(field)));
        let mut take = |field: &str| take(field.parse()?);
        let is_known =
            |version: &str, newest: u32| u32::from_str(version).is_ok_and(|version| version <= newest);
        let mut lines = text.lines().map(|line| line.split(' ').collect::<Vec<_>>());
        match lines.next().as_deref() {
            Some([MAGIC, version]) if is_known(version, VERSION) => {}
            _ => bail!("its hand-over is of a newer version than {VERSION}"),
        }
        let mut hand_over = Self::default();
        for line in lines {
            match (&line[..], &mut hand_over.paused) {
                (&["formats", image, layout, ..], _) => ensure!(
                    is_known(image, snapshot::VERSION) && is_known(layout, Layout::VERSION),
                    "its cache is in a newer format than this release knows"
                ),
                (&["directory", directory, ..], _) => hand_over.origin.directory = path(directory),
                (&["user", user, ..], _) => {
                    hand_over.origin.has_left_root = true;
                    hand_over.origin.user =
                        Some(String::from_utf8(bytes(user))?).filter(|user| !user.is_empty());
                }
                (&["file", file, name, ..], _) => hand_over.files.0.push((path(name), take(file)?.into())),
                (&["activated", socket, ..], _) => hand_over.activated.push(take(socket)?.into()),
                (&["socket", socket, ..], _) => hand_over.sockets.push(take(socket)?.into()),
                (&["status", file, ..], _) => hand_over.status = Some(take(file)?.into()),
                (&["recording", file, ..], _) => hand_over.recording = Some(take(file)?.into()),
                (&["census", name, ref numbers @ ..], _) => {
                    let numbers = numbers.iter().map(|number| number.parse()).collect::<Result<_, _>>()?;
                    hand_over.census.get_or_insert_default().read_line(name, numbers);
                }
                (&["cache", image, version, clock_offset, ..], paused) => {
                    let image = (Arc::new(take(image)?.into()), version.parse()?);
                    *paused =
                        Some(Paused { clock_offset: clock_offset.parse()?, image, connections: Vec::new() });
                }
                (&["connection", socket, protocol, listener, user, ref rest @ ..], Some(paused)) => {
                    let (input, output) = match *rest {
                        // Version 1 has the input in the line.
                        [input] => (bytes(input), Vec::new()),
                        [input_len, output_len, ..] => (buffer(input_len)?, buffer(output_len)?),
                        [] => bail!("it is cut short"),
                    };
                    let state = SessionState {
                        protocol: match protocol {
                            "text" => Some(Protocol::Text),
                            "binary" => Some(Protocol::Binary),
                            _ => None,
                        },
                        user: (!user.is_empty()).then(|| bytes(user).into()),
                        input,
                        output,
                    };
                    let listener = String::from_utf8(bytes(listener))?;
                    paused.connections.push(KeptConnection { socket: take(socket)?.into(), listener, state });
                }
                // A later release may add lines and fields that this one can do without.
                _ => {}
            }
        }
        Ok(hand_over)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("../../../tests/fixtures/hand-over-v1");
    const VERSION_2: &str = include_str!("../../../tests/fixtures/hand-over-v2");

    fn decode(text: &str) -> anyhow::Result<(HandOver, Vec<i32>)> {
        let mut numbers = Vec::new();
        let take = |number| {
            numbers.push(number);
            Ok(File::open("/dev/null")?.into())
        };
        Ok((HandOver::decode(text.as_bytes(), take)?, numbers))
    }

    #[test]
    fn version_1_is_read_whole() {
        let (hand_over, _) = decode(VERSION_1).unwrap();
        let origin =
            Origin { directory: "/srv/my cache".into(), has_left_root: true, user: Some("memcache".into()) };
        assert_eq!(hand_over.origin, origin);
        let connections = &hand_over.paused.as_ref().unwrap().connections;
        let state = SessionState {
            protocol: Some(Protocol::Text),
            user: Some(b"shop"[..].into()),
            input: b"set k 0 0 4\r\n\xff%".into(),
            output: Vec::new(),
        };
        assert_eq!([&connections[0].state, &connections[2].state], [&state, &SessionState::default()]);
    }

    #[test]
    fn version_2_is_read_whole_and_written_the_same() {
        let (hand_over, numbers) = decode(VERSION_2).unwrap();
        let SessionState { input, output, .. } = &hand_over.paused.as_ref().unwrap().connections[1].state;
        assert_eq!([input, output], [b"get b\r\n", b"\n\nend\r\n"]);
        let mut numbers = numbers.into_iter();
        assert_eq!(hand_over.encode(|_| numbers.next().unwrap()), VERSION_2.as_bytes());
    }

    #[test]
    fn newer_versions_are_refused_and_further_lines_passed_over() {
        for (old, new) in
            [("EMBERUPG 2", "EMBERUPG 3"), ("formats 5 1", "formats 6 1"), ("formats 5 1", "formats 5 2")]
        {
            assert!(
                decode(&VERSION_2.replace(old, new)).is_err_and(|error| error.to_string().contains("newer"))
            );
        }
        assert!(decode(&format!("{VERSION_1}counter cmd_get 7\n")).is_ok());
    }
}
