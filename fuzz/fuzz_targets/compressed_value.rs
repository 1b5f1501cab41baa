//! A stored value and its dictionary, as a restart file with forged checksums could bring them.
#![no_main]

use embercache::internals::Testbed;
use embercache::internals::cache::{AccessTime, Expiry, ItemRecord, Metadata, SavedDictionary};

/// Bytes to write over others, and where.
type Damage<'a> = Vec<(u16, &'a [u8])>;

fn spoil(bytes: &mut [u8], damage: &Damage) {
    for &(at, new) in damage {
        let at = usize::from(at) % bytes.len().max(1);
        bytes[at..].iter_mut().zip(new).for_each(|(old, new)| *old = *new);
    }
}

libfuzzer_sys::fuzz_target!(|input: (&[u8], u8, &[u8], Damage, Damage)| {
    let (text, repeats, dictionary, to_value, to_dictionary) = input;
    let mut testbed = Testbed::new("-m 4 -t 1 -I 512k -o compress");
    let (service, now) = (testbed.worker.service.clone(), testbed.now());
    let import = |id, bytes| {
        service
            .cache
            .compression
            .import_dictionary(SavedDictionary { id, is_active: true, last_on_flash: None, bytes }, now);
    };

    // Starting from a sound value takes the fuzzer past the first checks.
    import(1, dictionary.into());
    let (plain, mut stored) = (text.repeat(usize::from(repeats) * 2 + 1), Vec::new());
    let job = service.cache.compression.codec(0).compress(b"k", 0, plain[..].into(), &mut stored);
    if job.is_none() {
        stored = text.into();
    }
    let mut damaged = dictionary.to_vec();
    spoil(&mut damaged, &to_dictionary);
    import(2, damaged);
    spoil(&mut stored, &to_value);

    let meta = Metadata {
        is_compressed: true,
        ..Metadata::from_stored(0, 1, Expiry::NEVER, AccessTime::at(now), 0)
    };
    for (request, is_read) in [("mg k v\r\n", true), ("append k 0 0 1\r\n!\r\nincr k 1\r\nme k\r\n", false)] {
        let is_kept =
            service.cache.images.import(ItemRecord { key: b"k", meta, value: stored[..].into() }, now);
        let reply = testbed.send(&mut testbed.connect(), request.as_bytes());
        assert!(reply.len() < 513 << 10);
        if is_read && is_kept && job.is_some() && to_value.is_empty() {
            assert!(reply == [format!("VA {}\r\n", plain.len()).as_bytes(), &plain, b"\r\n"].concat());
        }
    }
    service.cache.check_invariants(now);
});
