//! What a session does around the cache when values are compressed, without its turns.

use crate::cache::{Cache, Item, Now, Outcome, Store, Wait};

pub fn store(cache: &Cache, key: &[u8], store: &Store, plain: &[u8], now: Now) -> Result<Outcome, Wait> {
    let key = cache.key(key);
    let mut compressed = Vec::new();
    let compress =
        || cache.compression().codec(0).compress(key.bytes, store.flags, plain.into(), &mut compressed);
    let job = cache.may_compress(key, store, plain.into()).then(compress).flatten();
    let value = if job.is_some() { &compressed } else { plain };
    cache.store(key, &Store { is_compressed: job.is_some(), ..*store }, value.into(), now)
}

pub fn plain_value(cache: &Cache, item: &Item) -> Vec<u8> {
    if !item.is_compressed() {
        return item.parts().collect::<Vec<_>>().concat();
    }
    let mut codec = cache.compression().codec(0);
    let mut job = codec.begin_decompressing(item);
    codec.decompress(&mut job).unwrap()
}

pub fn make_plain(cache: &Cache, key: &[u8], now: Now) {
    let mut job = cache.begin_decompressing(0, cache.key(key), now).unwrap();
    let plain = cache.compression().codec(0).decompress(&mut job).unwrap();
    cache.store_decompressed(cache.key(key), &job, plain[..].into(), now).unwrap();
}
