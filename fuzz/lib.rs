//! Turns a fuzzer's bytes into a run of the model that vma-core's tests use.

#[path = "../crates/vma-core/tests/core/model/mod.rs"]
pub mod model;

use model::operation::{Operation, pick};
use model::pool::{MEMORIES, Setup, simulate};
use model::virtual_block::{Run, SIZES};
use vma_core::Algorithm;

/// The first eight bytes choose a pool or a virtual block; each later eight are an operation, which
/// `adapt` may turn into another.
pub fn play(bytes: &[u8], algorithms: &[Algorithm], adapt: impl Fn([u8; 8]) -> Operation) {
    let Some((&[algorithm, place, margin, granularity, blocks, evicts, ..], rest)) =
        bytes.as_chunks::<8>().0.split_first()
    else {
        return;
    };
    let operations: Vec<_> = rest.iter().copied().map(adapt).collect();
    let (algorithm, margin) = (pick(algorithms, algorithm), pick(&[0, 0, 1, 24], margin));
    if place < 128 {
        return Run::new(pick(&SIZES, place), algorithm, margin).play(&operations);
    }
    let default_pool = if algorithm == Algorithm::Tlsf { None } else { Some(1) };
    let max_blocks = pick(&[Some(1), Some(2), Some(6), default_pool], blocks);
    let setup = Setup { algorithm, margin, evicts: evicts % 4 != 0, max_blocks };
    simulate(
        pick(&MEMORIES, place),
        pick(&[1, 64, 1024, 4096, 65536], granularity),
        setup,
        &operations,
    );
}
