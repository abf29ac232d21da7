//! Workloads built to make an allocator search. Each prepares about `live` allocations outside the
//! timing, then times the same number of steps whatever `live` is, so a flat cost shows as such.

use std::collections::VecDeque;

use fastrand::Rng;

use super::generate::{replace, small};
use super::{Hint, Op, Workload};

const STEPS: usize = 2_000;
/// Steps before the timing, so that an index built on first use is not charged to so few.
const WARM_UP: usize = 200;

fn repeat(mut workload: Workload, mut step: impl FnMut(&mut Workload)) -> Workload {
    (0..WARM_UP).for_each(|_| step(&mut workload));
    workload.start_timing();
    (0..STEPS).for_each(|_| step(&mut workload));
    workload
}

/// Lays out `first`, then `hole` and `kept` by turns, and frees the holes.
fn comb(live: usize, first: Op, hole: Op, kept: Op) -> Workload {
    let mut workload = Workload::default();
    workload.allocate(first);
    let pairs: Vec<_> = (0..live).map(|_| [hole, kept].map(|op| workload.allocate(op))).collect();
    pairs.into_iter().for_each(|[hole, _]| workload.free(hole));
    workload
}

/// Holes of 496 bytes, none of which holds a multiple of 512.
fn misaligned_holes(live: usize) -> Workload {
    comb(live, Op::buffer(16, 16), Op::buffer(496, 16), Op::buffer(528, 16))
}

fn allocate_and_free(workload: &mut Workload, op: Op) {
    let slot = workload.allocate(op);
    workload.free(slot);
}

/// Every hole is large enough, and fails on alignment.
pub fn alignment(live: usize, _: u64) -> Workload {
    repeat(misaligned_holes(live), |workload| allocate_and_free(workload, Op::buffer(256, 512)))
}

/// Every hole is large enough for the image, and shares its 64 KiB page with buffers.
pub fn granularity(live: usize, _: u64) -> Workload {
    let kept = Op::buffer(4 << 10, 256);
    let holes = comb(live, kept, Op::buffer(28 << 10, 256), kept);
    repeat(holes, |workload| allocate_and_free(workload, Op::image(16 << 10, 4096)))
}

fn churn(live: usize, seed: u64, fill: fn(&mut Rng) -> Op, timed: fn(&mut Rng) -> Op) -> Workload {
    let (mut workload, rng) = (Workload::default(), &mut Rng::with_seed(seed));
    let mut slots: Vec<_> = (0..live).map(|_| workload.allocate(fill(rng))).collect();
    replace(&mut workload, &mut slots, live / 2, rng, fill);
    repeat(workload, |workload| replace(workload, &mut slots, 1, rng, timed))
}

/// Churn, for a pool whose blocks hold few allocations each.
pub fn many_blocks(live: usize, seed: u64) -> Workload {
    churn(live, seed, small, small)
}

/// Churn in which each request wants the lowest offset.
pub fn min_offset(live: usize, seed: u64) -> Workload {
    churn(live, seed, small, |rng| small(rng).hint(Hint::MinOffset))
}

/// For a block of exactly the peak size: one request that fits, and one that is refused.
fn refusing(live: usize, refused: Op) -> Workload {
    repeat(misaligned_holes(live), |workload| {
        allocate_and_free(workload, Op::buffer(256, 16));
        workload.refuse(refused);
    })
}

/// The refused request is one byte larger than every hole.
pub fn full_by_size(live: usize, _: u64) -> Workload {
    refusing(live, Op::buffer(497, 16))
}

/// The refused request would fit every hole but for its alignment.
pub fn full_by_alignment(live: usize, _: u64) -> Workload {
    refusing(live, Op::buffer(256, 512))
}

/// For a block of 4 KiB times `live`: a cache that frees its entries only well after losing them.
pub fn eviction(live: usize, seed: u64) -> Workload {
    let mut rng = Rng::with_seed(seed);
    let mut entry = || Op::buffer(rng.u64(1 << 10..7 << 10), 256).hint(Hint::Evict);
    let mut workload = Workload::default();
    let mut slots: VecDeque<_> = (0..2 * live).map(|_| workload.allocate(entry())).collect();
    repeat(workload, |workload| {
        slots.pop_front().into_iter().for_each(|slot| workload.free(slot));
        slots.push_back(workload.allocate(entry()));
    })
}
