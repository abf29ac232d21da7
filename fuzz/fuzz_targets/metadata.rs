//! Placement and eviction under all three algorithms, with granularity and margins.
#![no_main]

use vma_fuzz::model::operation::{ALGORITHMS, Operation};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    vma_fuzz::play(bytes, &ALGORITHMS, |chunk| match chunk.into() {
        Operation::Defragment(_) => Operation::Advance(chunk[1]),
        operation => operation,
    });
});
