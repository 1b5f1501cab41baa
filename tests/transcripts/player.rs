//! Plays the client's side of one case.

use crate::case::{Case, Fields, Step};
use crate::pattern::{Names, Pattern};
use crate::support::packet::opcode;
use crate::support::{Client, Packet};
use crate::wire::Wire;

/// How each request is divided into writes.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Nowhere,
    At(usize),
    /// About this many pieces, or single bytes.
    Into(usize),
}

impl Cut {
    fn pieces(self, bytes: &[u8]) -> Vec<&[u8]> {
        match self {
            Self::At(offset) if offset < bytes.len() => vec![&bytes[..offset], &bytes[offset..]],
            Self::Into(count) => bytes.chunks((bytes.len() / count).max(1)).collect(),
            _ => vec![bytes],
        }
    }
}

struct Player<'a, W> {
    case: &'a Case,
    client: Client<W>,
    cut: Cut,
    names: Names,
    lengths: Vec<usize>,
}

/// Panics at the first difference. Returns the length of each request.
pub fn play(case: &Case, client: Client<impl Wire>, cut: Cut) -> Vec<usize> {
    let mut player = Player { case, client, cut, names: Names::new(), lengths: Vec::new() };
    case.steps.iter().for_each(|step| player.take(step));
    player.check_nothing_is_left();
    player.lengths
}

impl<W: Wire> Player<'_, W> {
    fn take(&mut self, step: &Step) {
        match step {
            Step::Send(pattern) => self.send(&pattern.fill(&self.names)),
            Step::Expect(pattern) => {
                let mut reply = Vec::new();
                (0..pattern.lines).for_each(|_| reply.extend_from_slice(self.client.raw_line()));
                self.compare(pattern, &reply);
            }
            Step::SendPacket(fields) => self.send_packet(fields),
            Step::ExpectPacket(fields) => self.expect_packet(fields),
            Step::Wait { millis } => self.client.stream().wait(*millis),
            Step::Closed => assert_eq!(self.client.until_closed().to_vec(), b"", "{}", self.place()),
        }
    }

    fn send(&mut self, request: &[u8]) {
        self.lengths.push(request.len());
        for piece in self.cut.pieces(request) {
            // The next expectation says whether the server was right to close.
            let _ = self.client.try_send(piece);
            self.client.stream().let_it_arrive();
        }
    }

    fn send_packet(&mut self, fields: &Fields) {
        let Fields { opcode, status, opaque, ref extras, .. } = *fields;
        let [cas, key, value] =
            [&fields.cas, &fields.key, &fields.value].map(|field| field.fill(&self.names));
        let cas = str::from_utf8(&cas).unwrap().parse().unwrap();
        self.send(&Packet { opcode, status, opaque, cas, extras, key: &key, value: &value }.to_bytes());
    }

    fn expect_packet(&mut self, fields: &Fields) {
        let Packet { opcode, status, opaque, cas, extras, key, value } = self.client.packet();
        let head = (opcode, status, opaque, extras.to_vec());
        let rest = [
            (&fields.cas, cas.to_string().into()),
            (&fields.key, key.to_vec()),
            (&fields.value, value.to_vec()),
        ];
        assert_eq!(
            head,
            (fields.opcode, fields.status, fields.opaque, fields.extras.clone()),
            "{}",
            self.place()
        );
        rest.iter().for_each(|(pattern, got)| self.compare(pattern, got));
    }

    fn compare(&mut self, pattern: &Pattern, reply: &[u8]) {
        let (wanted, got) = (&pattern.source, reply[..reply.len().min(200)].escape_ascii());
        assert!(
            pattern.matches(reply, &mut self.names),
            "{}: expected {wanted:.200}, got {got}",
            self.place()
        );
    }

    /// Replies come in order, so if one more request gets the next reply, no other was on its way.
    fn check_nothing_is_left(&mut self) {
        match self.case.steps[..] {
            [.., Step::Closed] => {}
            [Step::SendPacket(_), ..] => {
                let (noop, place) = (Packet { opaque: 0xe0f, ..Packet::new(opcode::NOOP) }, self.place());
                assert_eq!(self.client.exchange(noop), noop, "{place}");
            }
            _ => assert_eq!(self.client.ask("mg last Oword"), "EN Oword", "{}", self.place()),
        }
    }

    fn place(&self) -> String {
        format!("{:?}, cut {:?}, after request {}", self.case.name, self.cut, self.lengths.len())
    }
}
