//! Turns a fuzzer's bytes into a run of the model that vma-core's tests use.

#[path = "../crates/vma-core/tests/core/model/mod.rs"]
pub mod model;

use model::operation::{Operation, STEP, pick};
use model::pool::simulate;
use model::setup::{HEADER, Setup};
use model::virtual_block::{Run, SIZES};
use vma_core::Algorithm;

/// A block is twelve pages. Larger ones would cost more bytes, and be laid out no differently.
const PAGES: [u64; 5] = [1, 0, 16, 64, 256];

/// The first byte chooses a pool or a virtual block, and a header its settings. The rest are
/// operations, which `adapt` may turn into others.
pub fn play(bytes: &[u8], algorithms: &[Algorithm], adapt: impl Fn([u8; STEP]) -> Operation) {
    let Some((&place, rest)) = bytes.split_first() else { return };
    let Some((header, rest)) = rest.split_first_chunk::<HEADER>() else { return };
    let operations: Vec<_> = rest.as_chunks().0.iter().copied().map(adapt).collect();
    if place < 128 {
        let (algorithm, margin) = (pick(algorithms, header[0]), pick(&[0, 0, 1, 24], header[1]));
        return Run::new(pick(&SIZES, place), algorithm, margin).play(&operations);
    }
    simulate(&Setup::new(header, algorithms, &PAGES), &operations);
}
