//! Loading a stream: the items of versions 1 to 3, a record each.

use std::io::{self, BufRead};

use super::format::{self, RestartRecord};
use super::loading::Loading;
use crate::cache::{FlashEntry, ItemRecord, Metadata, PAGE, Upload, Value, has_room_for};

pub(super) fn load(input: &mut impl BufRead, loading: &mut Loading) -> io::Result<()> {
    let &mut Loading { cache, shift, now, .. } = loading;
    let log = loading.log.clone();
    let mut scratch = Vec::new();
    let mut has_had_items = false;
    loop {
        match format::read_record(input)? {
            RestartRecord::End => return Ok(()),
            RestartRecord::FlashEntry(entry)
                if log.contains(&entry.location.position)
                    && u64::from(entry.location.len) <= 2 * (log.end - entry.location.position)
                    && !has_had_items =>
            {
                cache.images.import_entry(FlashEntry { expiry: entry.expiry.shifted(shift), ..entry }, now);
                loading.offered += 1;
            }
            RestartRecord::Item { key, meta, value_len } => {
                let meta = Metadata {
                    expiry: meta.expiry.shifted(shift),
                    accessed: meta.accessed.shifted(shift),
                    ..meta
                };
                let meta = loading.limit.map_or(meta, |limit| limit.apply(&key, meta));
                load_item(input, loading, &key, meta, value_len, &mut scratch)?;
                has_had_items = true;
                loading.offered += u64::from(!meta.expiry.has_passed(now));
            }
            other => loading.import(other),
        }
    }
}

/// Reads an item's value, and stores the item unless it has expired or doesn't fit.
fn load_item(
    input: &mut impl BufRead,
    &Loading { cache, now, .. }: &Loading,
    key: &[u8],
    meta: Metadata,
    len: usize,
    scratch: &mut Vec<u8>,
) -> io::Result<()> {
    let is_wanted = !meta.expiry.has_passed(now) && has_room_for(&cache.shards, len);
    let import = |value: Value| cache.images.import(ItemRecord { key, meta, value }, now);
    if len < PAGE {
        scratch.resize(len, 0);
        input.read_exact(scratch)?;
        if is_wanted {
            import(scratch[..].into());
        }
        return Ok(());
    }
    let mut upload = is_wanted.then(|| Upload::begin(&cache.shards, len));
    let mut missing = len;
    while missing > 0 {
        let available = input.fill_buf()?;
        let part = &available[..available.len().min(missing)];
        upload.take_if(|upload| upload.extend(&cache.shards, &mut { part }, now).is_err());
        let taken = part.len();
        missing -= taken;
        input.consume(taken);
    }
    if let Some(upload) = upload {
        import(upload.finish().as_value());
    }
    Ok(())
}
