//! Defragmentation at every level, with limits, refusals and views.
#![no_main]

use vma_core::Algorithm;
use vma_fuzz::model::operation::Operation;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    vma_fuzz::play(bytes, &[Algorithm::Tlsf], |mut chunk| {
        // Twice as many defragmentations as in an ordinary run.
        if let Operation::Rewrite(_) = chunk.into() {
            chunk[0] = u8::MAX;
        }
        chunk.into()
    });
});
