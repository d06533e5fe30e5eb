#![no_main]

#[path = "../../../src/bin/ebbcache-cli/commands/dump/format.rs"]
mod dump_format;

use dump_format::{Reader, Record, Writer};

fn records(bytes: &[u8]) -> Vec<Record> {
    let Ok(mut reader) = Reader::start(bytes) else { return Vec::new() };
    std::hint::black_box(reader.expected_records);
    std::iter::from_fn(|| reader.read().ok().flatten()).collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut read = records(data);
    if let Some((key, value)) = data.split_at_checked(5) {
        read.push(Record { key: key.into(), flags: 1, expires: 2, value: value.into() });
    }
    let mut written = Vec::new();
    let mut writer = Writer::start(&mut written, 0).unwrap();
    read.iter().for_each(|record| writer.write(record).unwrap());
    writer.finish().unwrap();
    assert_eq!(records(&written), read);
});
