//! Values that prove where they came from.
//!
//! A piece is its id, its length, and bytes that follow from the id. A value is a piece and those
//! appended to it, so a reader can name the writes that made it and notice any byte out of place.

const HEADER: usize = 12;

/// Marks the id of a piece that is text. Its vocabulary changes as ids grow, so that it needs new dictionaries.
pub const TEXT: u64 = 1 << 63;

/// Words of a vocabulary of 200, each with a digit.
pub fn text(vocabulary: u64, length: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut text = Vec::new();
    while text.len() < length {
        let mut word = fastrand::Rng::with_seed(vocabulary << 8 | rng.u64(..200));
        text.extend((0..word.usize(8..20)).map(|_| word.lowercase() as u8).chain([rng.digit(10) as u8]));
    }
    text.truncate(length);
    text
}

/// The piece `id`, of `length` bytes or of the shortest length that a piece can have.
pub fn make(id: u64, length: usize) -> Vec<u8> {
    let length = length.max(HEADER);
    let mut piece = vec![0; length];
    piece[..8].copy_from_slice(&id.to_le_bytes());
    piece[8..HEADER].copy_from_slice(&(length as u32).to_le_bytes());
    let mut rng = fastrand::Rng::with_seed(id);
    if id & TEXT == 0 {
        rng.fill(&mut piece[HEADER..]);
    } else {
        piece[HEADER..].copy_from_slice(&text(id >> 13, length - HEADER, &mut rng));
    }
    piece
}

/// The ids of the pieces in `value`, or `None` if it is torn or damaged.
pub fn ids(mut value: &[u8]) -> Option<Vec<u64>> {
    let mut ids = Vec::new();
    while !value.is_empty() {
        let (id, rest) = value.split_first_chunk()?;
        let (id, length) = (u64::from_le_bytes(*id), u32::from_le_bytes(*rest.first_chunk()?) as usize);
        let (piece, rest) = value.split_at_checked(length)?;
        if piece != make(id, length) {
            return None;
        }
        ids.push(id);
        value = rest;
    }
    Some(ids)
}
