//! A table as an image has it: its pages as they are, and the bookkeeping that is on the heap.

use super::contents::Table;
use super::flash_index::FlashIndex;
use super::handle::Handle;
use super::owned_chain::OwnedChain;
use super::usage::DictionaryUsage;
use crate::cache::memory::{Chain, ImageReader, ImageWriter, StoredChain};

impl Table {
    /// It does nothing for each item.
    pub fn save(&mut self, image: &mut ImageWriter) {
        self.advance_index(usize::MAX);
        self.index.directory.save(image);
        self.slabs.save(image);
        self.chains.save(image, |image, _, chain| {
            image.number(Handle::number(Some(chain.owner)));
            image.list(chain.stored.chain().pages(), ImageWriter::page);
        });
        self.queues.save(image);
        self.reserved.save(image);
        self.totals.save(image);
        self.prefixes.save(image);
        self.usage.save(image);
        image.list(&self.flash, |image, flash| flash.save(image));
    }

    /// Fills a new table. After a failure it is only good for dropping.
    pub fn restore(&mut self, mut image: ImageReader) -> Option<()> {
        let image = &mut image;
        self.index.restore(image)?;
        self.slabs.restore(image)?;
        self.chains.restore(image, |image, _| {
            let owner = Handle::from_number(image.number()?)?;
            let mut chain = Chain::new(self.pool.clone());
            image.list::<(), ()>(|image| image.page().map(|page| chain.push(page)))?;
            let pages = chain.pages().len();
            self.chain_pages += pages;
            Some(OwnedChain { stored: StoredChain::new(&chain.share()), owner, pages: pages as u32 })
        })?;
        self.queues.restore(image)?;
        self.reserved.restore(image)?;
        self.totals.restore(image)?;
        self.prefixes.restore(image)?;
        self.usage = DictionaryUsage::restore(image)?;
        if image.flag()? {
            self.flash.get_or_insert_with(|| FlashIndex::new(1, 0, 1)).restore(image)?;
        }
        image.is_at_end().then_some(())
    }
}
