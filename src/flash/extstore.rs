//! Telling a flash file that memcached has left from anything else.
//!
//! Such a file has no header, and memcached itself never reads it again. It is empty up to some whole MiB, where the
//! first item starts. That was found by running memcached 1.6.18 and reading its file:
//!
//! ```text
//! 0      24   32             36      41           42      48
//! +------+----+--------------+-------+------------+-------+-------+-----+----+---------+-------+------+
//! |      |    | value length |       | key length |       | [CAS] | key | \0 | [flags] | value | \r\n |
//! +------+----+--------------+-------+------------+-------+-------+-----+----+---------+-------+------+
//! ```
//!
//! The value's length includes its line end. The first 24 bytes are zero, or anything once memcached has compacted.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::cache::MAX_KEY_LEN;

const VALUE_LEN_AT: usize = 32;
const KEY_LEN_AT: usize = 41;
const FIXED_LEN: usize = 48;

/// How far to look for the first item. memcached's pages have 64 MiB by default.
const MOST_MEGABYTES: u64 = 4096;

pub fn is_left_by_memcached(file: &File) -> bool {
    let mut block = [0; 4096];
    for offset in (0..MOST_MEGABYTES).map(|megabytes| megabytes << 20) {
        if file.read_exact_at(&mut block, offset).is_err() {
            break;
        } else if block != [0; 4096] {
            return starts_with_item(&block, |at| {
                let mut end = [0; 2];
                file.read_exact_at(&mut end, offset + at as u64).is_ok() && end == *b"\r\n"
            });
        }
    }
    false
}

fn starts_with_item(block: &[u8; 4096], has_line_end_at: impl Fn(usize) -> bool) -> bool {
    let value_len = bytemuck::pod_read_unaligned::<u32>(&block[VALUE_LEN_AT..][..4]) as usize;
    let key_len = usize::from(block[KEY_LEN_AT]);
    let fits = |(cas_len, flags_len): (usize, usize)| {
        let key_end = FIXED_LEN + cas_len + key_len;
        has_line_end_at(key_end + 1 + flags_len + value_len - 2)
    };
    (1..=MAX_KEY_LEN).contains(&key_len)
        && (2..=1 << 30).contains(&value_len)
        && [(8, 0), (8, 4), (0, 0), (0, 4)].into_iter().any(fits)
}
