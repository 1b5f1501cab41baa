//! Values that prove where they came from.
//!
//! A piece is its id, its length, and bytes that follow from the id. A value is a piece and those
//! appended to it, so a reader can name the writes that made it and notice any byte out of place.

const HEADER: usize = 12;

/// The piece `id`, of `length` bytes or of the shortest length that a piece can have.
pub fn make(id: u64, length: usize) -> Vec<u8> {
    let length = length.max(HEADER);
    let mut piece = vec![0; length];
    piece[..8].copy_from_slice(&id.to_le_bytes());
    piece[8..HEADER].copy_from_slice(&(length as u32).to_le_bytes());
    fastrand::Rng::with_seed(id).fill(&mut piece[HEADER..]);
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
