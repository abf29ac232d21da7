//! Our linear virtual block against VMA's, request by request.
//!
//! No sequence mixes a ring with an upper stack, on which VMA asserts.

use vma_core::Algorithm;

use super::{Subject, pyvma, vma};
use crate::replay::Replay;
use crate::workload::generate::{Order, linear};
use crate::workload::{Action, Op};

/// The offset of a granted request. Freeing what was refused does nothing.
fn step<S: Subject>(replay: &mut Replay<S>, op: &Op) -> Option<u64> {
    let slot = &mut replay.handles[op.slot as usize];
    if op.action == Action::Free {
        assert!(replay.subject.free(slot.take()?));
        return None;
    }
    let (handle, place) = replay.subject.allocate(op)?;
    *slot = Some(handle);
    Some(place.offset)
}

fn assert_same_as_vma(order: Order) {
    let (mut granted, mut refused) = (0, 0);
    for seed in 0..60 {
        // Deep ones reach VMA's compaction of its lists; shallow ones often empty the block.
        let workload = linear(order, [4, 30, 200][seed as usize % 3], 3_000, seed);
        let size = (workload.peak_bytes * (2 + seed % 4) / 4).max(1 << 16) + seed;
        let ours = pyvma::Virtual::<true>::new(size, Algorithm::Linear).unwrap();
        let mut ours = Replay::new(ours, &workload);
        let mut theirs = Replay::new(vma::Virtual::<true>::new(size, true).unwrap(), &workload);
        for (index, op) in workload.ops.iter().enumerate() {
            let offset = step(&mut ours, op);
            assert_eq!(offset, step(&mut theirs, op), "seed {seed}, operation {index}: {op:?}");
            granted += usize::from(offset.is_some());
            refused += usize::from(offset.is_none() && op.action == Action::Allocate);
        }
    }
    assert!(granted > 10_000 && refused > 1_000, "{granted} granted, {refused} refused");
}

#[test]
fn a_stack_has_the_offsets_and_refusals_of_vma() {
    assert_same_as_vma(Order::Stack);
}

#[test]
fn a_double_stack_has_the_offsets_and_refusals_of_vma() {
    assert_same_as_vma(Order::DoubleStack);
}

#[test]
fn a_ring_has_the_offsets_and_refusals_of_vma() {
    assert_same_as_vma(Order::Ring);
}
