//! Items on a device whose bytes are then changed. Each must be as it was stored, or gone.
#![no_main]

use embercache::internals::Testbed;

const ITEMS: usize = 40;

libfuzzer_sys::fuzz_target!(|input: (u16, Vec<(u32, &[u8])>)| {
    let (len, damage) = input;
    let mut testbed = Testbed::new("-m 2 -t 1 -I 512k -o ext_path=fake:8m");
    let (mut peer, len) = (testbed.connect(), usize::from(len) % 20_000);
    let value = |number: usize| [&vec![number as u8; len][..], b"\r\n"].concat();
    for number in 0..ITEMS {
        testbed.send(&mut peer, &[format!("ms {number} {len}\r\n").into(), value(number)].concat());
    }
    // These push the items out of RAM, and then out of the write buffers.
    testbed.millis += 60_000;
    for (number, len) in [[400_000; 6], [60_000; 6], [400_000; 6]].into_iter().flatten().enumerate() {
        let set = [format!("ms flood{number} {len}\r\n").as_bytes(), &vec![0; len], b"\r\n"].concat();
        testbed.send(&mut peer, &set);
        testbed.millis += 60_000;
    }
    for (offset, bytes) in damage {
        let log = testbed.service().flash.as_ref().expect("it has flash");
        assert!(log.record(bytes, offset.into()).is_none_or(|record| record.key.len() < bytes.len()));
        let device = &mut testbed.device.as_ref().expect("it has flash").state().bytes;
        let offset = offset as usize % device.len();
        device[offset..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
    }
    testbed.send(&mut peer, b"lru_crawler metadump all\r\n");
    for number in 0..ITEMS {
        let reply = testbed.send(&mut peer, format!("mg {number} v\r\n").as_bytes());
        assert!(reply == b"EN\r\n" || reply == [format!("VA {len}\r\n").into(), value(number)].concat());
    }
});
