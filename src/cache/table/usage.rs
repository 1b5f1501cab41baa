//! Which dictionaries a table's compressed values name, so that each is kept exactly as long as it is needed.

use std::collections::BTreeMap;

use super::compressed::DictionaryId;
use crate::cache::memory::{ImageReader, ImageWriter};

/// The values that need one dictionary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DictionaryRefs {
    /// The items in RAM, and their values' bytes.
    pub items: u64,
    pub plain_bytes: u64,
    pub stored_bytes: u64,
    /// A flash entry has no room for a dictionary's id, so this is all that is known of records: none after
    /// this position names it.
    pub last_on_flash: Option<u64>,
}

impl DictionaryRefs {
    pub fn is_unused(self) -> bool {
        self.items == 0 && self.last_on_flash.is_none()
    }

    pub fn add(&mut self, other: Self) {
        self.items += other.items;
        self.plain_bytes += other.plain_bytes;
        self.stored_bytes += other.stored_bytes;
        self.last_on_flash = self.last_on_flash.max(other.last_on_flash);
    }
}

/// The references to each dictionary, from one table or from all.
#[derive(Default)]
pub struct DictionaryUsage(BTreeMap<DictionaryId, DictionaryRefs>);

impl DictionaryUsage {
    pub fn of(&self, dictionary: DictionaryId) -> DictionaryRefs {
        self.0.get(&dictionary).copied().unwrap_or_default()
    }

    pub fn total(&self) -> DictionaryRefs {
        let mut total = DictionaryRefs::default();
        for &refs in self.0.values() {
            total.add(refs);
        }
        total
    }

    pub fn add(&mut self, other: &Self) {
        for (&id, &refs) in &other.0 {
            self.0.entry(id).or_default().add(refs);
        }
    }

    pub fn add_item(&mut self, dictionary: DictionaryId, plain_len: usize, stored_len: usize) {
        let item = DictionaryRefs {
            items: 1,
            plain_bytes: plain_len as u64,
            stored_bytes: stored_len as u64,
            last_on_flash: None,
        };
        self.0.entry(dictionary).or_default().add(item);
    }

    pub fn remove_item(&mut self, dictionary: DictionaryId, plain_len: usize, stored_len: usize) {
        let refs = self.0.get_mut(&dictionary).expect("the item was counted");
        refs.items -= 1;
        refs.plain_bytes -= plain_len as u64;
        refs.stored_bytes -= stored_len as u64;
    }

    pub fn note_on_flash(&mut self, dictionary: DictionaryId, position: u64) {
        self.0
            .entry(dictionary)
            .or_default()
            .add(DictionaryRefs { last_on_flash: Some(position), ..DictionaryRefs::default() });
    }

    /// Some of another table's flash entries are about to move to this one.
    pub fn share_flash(&mut self, other: &Self) {
        for (&id, refs) in &other.0 {
            if let Some(position) = refs.last_on_flash {
                self.note_on_flash(id, position);
            }
        }
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.list(&self.0, |image, (&id, refs)| {
            image.numbers([id.into(), refs.items, refs.plain_bytes, refs.stored_bytes]);
            image.list(refs.last_on_flash, ImageWriter::number);
        });
    }

    pub(super) fn restore(image: &mut ImageReader) -> Option<Self> {
        let restore_one = |image: &mut ImageReader| {
            let id = image.number()?;
            let [items, plain_bytes, stored_bytes] = image.numbers()?;
            let last_on_flash = if image.flag()? { Some(image.number()?) } else { None };
            Some((id, DictionaryRefs { items, plain_bytes, stored_bytes, last_on_flash }))
        };
        image.list(restore_one).map(Self)
    }

    /// The log's records before `floor` have gone.
    pub fn forget_below(&mut self, floor: u64) {
        self.0.retain(|_, refs| {
            refs.last_on_flash.take_if(|position| *position < floor);
            !refs.is_unused()
        });
    }
}
