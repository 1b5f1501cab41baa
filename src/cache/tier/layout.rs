//! What the tables of an image were built with, and so whether another cache can take them as they are.

use std::sync::Arc;

use crate::cache::key::{Hasher, MAX_KEY_LEN, Seed};
use crate::cache::memory::classes::Classes;
use crate::cache::memory::{ImageReader, ImageWriter};
use crate::cache::reserves::{Reserve, Reserves};
use crate::cache::shard::ShardContext;
use crate::cache::shard::budget::MemoryBudget;
use crate::cache::shard_map::ShardMap;
use crate::cache::table::subtable::IndexConfig;
use crate::cache::{CacheOptions, KeyPattern};

const IS_BIG_ENDIAN: bool = cfg!(target_endian = "big");

/// All that an image says of the cache as a whole.
pub struct Layout {
    seed: Seed,
    has_flash: bool,
    /// The fast hash may differ between builds and CPUs.
    probe: u64,
    pub(super) classes: Classes,
    pub(super) index: IndexConfig,
    /// Release 0.1.0 could fix the index's size, and then placed its keys differently.
    index_grows: bool,
    pub(super) shard_map: ShardMap,
    uses_cas: bool,
    keeps_unexpiring: bool,
    /// No longer of use to a load, but part of the format.
    max_item_size: usize,
    pub(super) families: Vec<KeyPattern>,
    /// Only their prefixes count.
    pub(super) reserves: Arc<Reserves>,
}

/// Stands for what a hash does with keys of every length.
fn probe(hasher: &Hasher) -> u64 {
    let key: Vec<_> = (1..=MAX_KEY_LEN as u8).collect();
    (1..=key.len()).fold(0, |all, len| all.rotate_left(1) ^ hasher.hash(&key[..len]).0)
}

impl Layout {
    /// Of the bytes in pages, and of a table's bookkeeping. A change to either takes the next number, and a way to
    /// convert the items of this one.
    pub const VERSION: u32 = 1;

    pub(super) fn of(context: &ShardContext, families: Vec<KeyPattern>) -> Self {
        let CacheOptions { seed, uses_cas, keeps_unexpiring, max_item_size, .. } = context.options;
        Self {
            seed,
            has_flash: context.flash.is_some(),
            probe: probe(&context.hasher),
            classes: context.classes.clone(),
            index: context.index_config,
            index_grows: true,
            shard_map: ShardMap::of(context.shard_count()),
            uses_cas,
            keeps_unexpiring,
            max_item_size,
            reserves: context.reserves.clone(),
            families,
        }
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.numbers([Self::VERSION, IS_BIG_ENDIAN.into()]);
        image.text(&self.seed);
        image.numbers([self.has_flash, self.index_grows, self.uses_cas, self.keeps_unexpiring]);
        image.numbers([self.index.roots, self.max_item_size]);
        image.numbers([self.probe, self.shard_map.0]);
        self.classes.save(image);
        image.list(&self.families, |image, KeyPattern { prefix, infix, suffix, is_opaque }| {
            [prefix, infix, suffix].into_iter().for_each(|part| image.text(part));
            image.number(*is_opaque);
        });
        image.list(self.reserves.prefixes(), ImageWriter::text);
    }

    /// Gives nothing if this build can't read the tables at all.
    pub fn restore(bytes: &[u8]) -> Option<Self> {
        let image = &mut ImageReader::new(bytes, None);
        image.numbers().filter(|&saved: &[u32; 2]| saved == [Self::VERSION, IS_BIG_ENDIAN.into()])?;
        let seed = image.text()?.try_into().ok()?;
        let [has_flash, index_grows, uses_cas, keeps_unexpiring] = image.numbers()?.map(|flag: u8| flag == 1);
        let [roots, max_item_size] = image.numbers()?;
        let [probe, shard_map] = image.numbers()?;
        let classes = Classes::restore(image)?;
        let families = image.list(|image| {
            let [prefix, infix, suffix] = [image.text()?, image.text()?, image.text()?].map(Box::from);
            Some(KeyPattern { prefix, infix, suffix, is_opaque: image.flag()? })
        })?;
        let reserves: Vec<_> =
            image.list(|image| Some(Reserve { prefix: image.text()?.into(), bytes: 0 }))?;
        let (index, shard_map) = (IndexConfig { roots }, ShardMap(shard_map));
        (ShardMap::of(1)..=ShardMap::of(1024)).contains(&shard_map).then_some(Self {
            seed,
            has_flash,
            probe,
            classes,
            index,
            index_grows,
            shard_map,
            uses_cas,
            keeps_unexpiring,
            max_item_size,
            families,
            reserves: Arc::new(Reserves::new(reserves)),
        })
    }

    pub fn shard_count(&self) -> usize {
        self.shard_map.count()
    }

    pub fn has_flash(&self) -> bool {
        self.has_flash
    }

    /// The hash that its tables were made with, as far as this program has it.
    pub(super) fn hasher(&self) -> Hasher {
        Hasher::new(self.seed, self.has_flash)
    }

    pub fn is_searchable(&self) -> bool {
        probe(&self.hasher()) == self.probe && self.index_grows
    }

    /// Changes the options where that lets a cache take the tables as they are. Says why it can't, if it still can't.
    pub fn fit(&self, options: &mut CacheOptions, has_flash: bool) -> Option<&'static str> {
        options.seed = self.seed;
        let shards = options.shard_count().max(self.shard_count().next_power_of_two());
        if shards <= options.most_shards() {
            options.shards = Some(shards);
        }
        let roots = MemoryBudget::new(options, shards, has_flash).index_roots;
        let differences = [
            (has_flash != self.has_flash, "the flash tier has come or gone"),
            (!self.is_searchable(), "this build or CPU hashes keys differently"),
            (ShardMap::of(options.shard_count()) != self.shard_map, "-m or -t calls for other shards"),
            (options.classes() != self.classes, "-f or -n has changed"),
            (IndexConfig { roots } != self.index, "the index's size has changed"),
            (
                Reserves::new(options.reserves.clone()).prefixes().ne(self.reserves.prefixes()),
                "the reserves have other prefixes",
            ),
            (options.uses_cas != self.uses_cas, "-C has changed"),
            (options.keeps_unexpiring != self.keeps_unexpiring, "expirezero_does_not_evict has changed"),
        ];
        differences.into_iter().find(|&(differs, _)| differs).map(|(_, reason)| reason)
    }
}

#[cfg(test)]
mod tests {
    use crate::cache::*;

    #[test]
    fn under_another_hash_every_item_is_converted_but_those_that_clients_name_first() {
        let (now, options) =
            (Now::from_millis(0), CacheOptions { shards: Some(1), ..CacheOptions::default() });
        let old = Cache::new(options.clone(), None).unwrap();
        let names: Vec<_> = (0..3000).map(|number| format!("key:{number}").into_bytes()).collect();
        for name in &names {
            old.store(old.key(name), &Store::SET, name.repeat(name.len())[..].into(), now).unwrap();
        }
        let mut layout = Layout::restore(&old.images.layout()).unwrap();
        layout.probe += 1;
        let saved = old.images.save_shard(0, now);
        let pages = old.images.take_pages(&saved, now).unwrap();
        let image = ShardImage { shard: 0, bookkeeping: saved.bookkeeping, pages };

        let new = Cache::with_pool(old.pool().clone(), options, None);
        let tables = vec![new.images.open_foreign(&layout, image).unwrap()];
        new.images.convert(
            &layout,
            tables,
            Conversion { keeps_flash: false, shelved_at: None, limit: None },
            now,
        );
        new.delete(new.key(&names[0]), &Delete::default(), now).unwrap();
        new.store(new.key(&names[1]), &Store::SET, b"new"[..].into(), now).unwrap();
        new.images.settle(now);
        let value_of = |name: &[u8]| {
            let mut value = None;
            new.fetch(new.key(name), &Fetch::GET, now, |_, item| value = item.short_value().map(Vec::from))
                .unwrap();
            value
        };
        assert_eq!([value_of(&names[0]), value_of(&names[1])], [None, Some(b"new".into())]);
        assert!(names[2..].iter().all(|name| value_of(name) == Some(name.repeat(name.len()))));
    }
}
