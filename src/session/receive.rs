//! A large value, which goes into its pages as it arrives and becomes visible only when whole.

use super::{Activity, Next, Pause, Session, Turn, observe};
use crate::cache::{Hash, Key, OwnedValue, Status, Store, Upload, Wait};
use crate::protocol::{Body, Command, KeyBuffer, Notice, Request, Style};

pub struct Receiving {
    /// The request, which has to outlive the buffer it came in.
    key: Vec<u8>,
    flags: Vec<u8>,
    style: Style,
    store: Store,
    len: usize,
    hash: Hash,
    /// First one of these, then the other.
    upload: Option<Upload>,
    value: Option<OwnedValue>,
}

impl Receiving {
    pub fn bytes_in_transit(&self) -> usize {
        self.upload
            .as_ref()
            .map(Upload::bytes_in_transit)
            .or(self.value.as_ref().map(OwnedValue::bytes_in_transit))
            .unwrap_or(0)
    }
}

impl Session {
    pub(super) fn begin_receiving(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
        store: &Store,
        len: usize,
    ) -> Result<(), Wait> {
        let (cache, ticket) = (&turn.service.cache, self.ticket.take());
        if !cache.admits(key.bytes, store.flags, len) {
            let outcome = cache.refuse(key, store, len, Status::TooLarge, turn.now);
            self.stored(turn, request, key, store, len, &outcome);
            self.parser.swallow(len + request.style.terminator().len());
            return Ok(());
        }
        let upload = Some(cache.begin_upload(len, ticket)?);
        let (Request { style, .. }, hash) = (*request, key.hash);
        let receiving = Receiving {
            key: request.key.into(),
            flags: request.flags.into(),
            style,
            store: *store,
            len,
            hash,
            upload,
            value: None,
        };
        self.activity = Some(Box::new(Activity::Receiving(receiving)));
        Ok(())
    }

    /// Takes more of the value, and stores it once it is whole. Gives nothing when it has been answered.
    pub(super) fn receive(&mut self, receiving: &mut Receiving, turn: &mut Turn, input: &mut &[u8]) -> Pause {
        let Receiving { style, store, len, hash, .. } = *receiving;
        let cache = &turn.service.cache;
        let request = Request {
            key: &receiving.key,
            command: Command::Store(store, Body::Coming { len }),
            style,
            flags: &receiving.flags,
        };
        let (mut buffer, replied) = (KeyBuffer::new(), turn.out.copied_len());
        let key = Key { bytes: request.plain_key(&mut buffer), hash };
        if let Some(mut upload) = receiving.upload.take() {
            let (missing, terminator) = (upload.missing(), style.terminator());
            let part = input.split_off(..missing.min(input.len())).unwrap_or_default();
            if upload.extend(cache, part, turn.now).is_err() {
                self.parser.swallow(missing - part.len() + terminator.len());
                let outcome = cache.refuse(key, &store, len, Status::NoMemory, turn.now);
                self.stored(turn, &request, key, &store, len, &outcome);
                return None;
            }
            match input.split_off(..terminator.len()).filter(|_| upload.missing() == 0) {
                Some(ending) if ending == terminator => receiving.value = Some(upload.finish()),
                Some(_) => return self.answer(turn, style, &Notice::BAD_CHUNK),
                None => {
                    receiving.upload = Some(upload);
                    return Some(Next::Read);
                }
            }
        }
        let value = receiving.value.as_ref()?.as_value();
        let wait = self.store(turn, &request, key, &store, value).err();
        if turn.is_observed {
            observe::reply(self.id, style, turn.out.copied_since(replied));
        }
        wait.map(|wait| self.wait_for(wait, turn, &[]))
    }
}
