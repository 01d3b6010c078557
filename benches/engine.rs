//! The record codec and the commit path: `cargo bench --features internals --bench engine`.
#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use galop::internals::waltz::{decode_record, encode_record};
use galop::log::Options;
use galop::{Bytes, block_on};

fn noise(size_bytes: usize) -> Bytes {
    std::iter::repeat_with(|| fastrand::u8(..)).take(size_bytes).collect()
}

fn codec(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("record");
    for size_bytes in [256, 64 << 10] {
        let (data, mut encoded) = (noise(size_bytes), Vec::new());
        group.throughput(Throughput::Bytes(size_bytes as u64));
        group.bench_function(BenchmarkId::new("encode", size_bytes), |bencher| {
            bencher.iter(|| encode_record(7, black_box(&data), &mut encoded))
        });
        encode_record(7, &data, &mut encoded);
        let encoded = Bytes::from(encoded);
        group.bench_function(BenchmarkId::new("decode", size_bytes), |bencher| {
            bencher.iter(|| decode_record(7, black_box(&encoded)).unwrap())
        });
    }
}

/// From `submit` to the acknowledgement. In memory, what is left is galop's own work.
fn commit(criterion: &mut Criterion) {
    for (name, parent) in [("commit on disk", env!("CARGO_TARGET_TMPDIR")), ("commit in memory", "/dev/shm")]
    {
        let (directory, record) = (tempfile::tempdir_in(parent).unwrap(), noise(256));
        let log = block_on(Options::new().segment_bytes(64 << 20).open(directory.path()))
            .unwrap()
            .partition(0)
            .unwrap();
        let mut group = criterion.benchmark_group(name);
        for in_flight in [1, 64, 1024] {
            group.throughput(Throughput::Elements(in_flight));
            group.bench_function(BenchmarkId::from_parameter(in_flight), |bencher| {
                block_on(log.purge_to_size(0)).unwrap();
                bencher.iter(|| {
                    let pending: Vec<_> =
                        (0..in_flight).map(|_| block_on(log.submit(record.clone())).unwrap()).collect();
                    pending.into_iter().map(|pending| block_on(pending).unwrap()).max()
                });
            });
        }
    }
}

criterion_group!(benches, codec, commit);
criterion_main!(benches);
