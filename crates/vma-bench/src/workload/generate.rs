//! Seeded workloads: those that stand in for the shared ones, and orders for the linear algorithm.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{Hint, Op, Workload};

type Mix = fn(&mut Rng) -> Op;

/// Name, requests, live allocations, replacements, and allocations left at the end.
const CHURNS: [(&str, Mix, usize, usize, usize); 7] = [
    ("small-10k", small, 10_000, 500_000, 0),
    ("small-1m", small, 1_000_000, 1_000_000, 0),
    ("scene-5k", scene, 5_000, 200_000, 0),
    ("scene-50k", scene, 50_000, 200_000, 0),
    ("fragmented-scene-5k", scene, 10_000, 20_000, 5_000),
    ("fragmented-small-10k", small, 20_000, 40_000, 10_000),
    ("fragmented-small-100k", small, 200_000, 400_000, 100_000),
];

/// Name, layers, and the base-2 logarithm of the largest tensor.
const NETWORKS: [(&str, usize, u32); 7] = [
    ("resnet50", 170, 25),
    ("tiny_bert", 300, 24),
    ("bert_base", 900, 27),
    ("pangu_2.6B", 3_100, 28),
    ("pangu_13B", 2_400, 29),
    ("pytorch_small", 370, 26),
    ("pytorch_large", 300, 28),
];

/// The workload that stands in for the recordings of renderers.
pub const RENDERER: &str = "stand-in-renderer";

pub fn is_synthetic(name: &str) -> bool {
    CHURNS.iter().any(|churn| churn.0 == name)
}

pub fn named(name: &str, seed: u64) -> Option<Workload> {
    let rng = &mut Rng::with_seed(seed);
    if let Some(&(_, mix, live, steps, left)) = CHURNS.iter().find(|churn| churn.0 == name) {
        let mut workload = Workload::default();
        let mut slots: Vec<_> = (0..live).map(|_| workload.allocate(mix(rng))).collect();
        replace(&mut workload, &mut slots, steps, rng, mix);
        rng.shuffle(&mut slots);
        slots.drain(left..).for_each(|slot| workload.free(slot));
        return Some(workload);
    }
    if name == RENDERER {
        return Some(renderer(rng));
    }
    let &(_, layers, largest) = NETWORKS.iter().find(|network| network.0 == name)?;
    Some(training(rng, layers, largest))
}

/// A size whose base-2 logarithm is uniform between two bounds.
fn size_between(rng: &mut Rng, low: u32, high: u32) -> u64 {
    (f64::from(low) + rng.f64() * f64::from(high - low)).exp2() as u64
}

/// Buffers of 64 B to 64 KiB.
pub fn small(rng: &mut Rng) -> Op {
    Op::buffer(size_between(rng, 6, 16), 16 << (2 * rng.u32(..3)))
}

/// Seven meshes of up to 1 MiB to every three textures of up to 16 MiB.
fn scene(rng: &mut Rng) -> Op {
    if rng.u32(..10) < 7 {
        return Op::buffer(size_between(rng, 8, 20), if rng.bool() { 16 } else { 256 });
    }
    let size = size_between(rng, 14, 24);
    let page = if size <= 1 << 16 { 1 << 12 } else { 1 << 16 };
    Op::image(size.next_multiple_of(page), page)
}

/// Replaces a random allocation, `steps` times.
pub fn replace(workload: &mut Workload, slots: &mut [u32], steps: usize, rng: &mut Rng, mix: Mix) {
    for _ in 0..steps {
        let slot = &mut slots[rng.usize(..slots.len())];
        workload.free(*slot);
        *slot = workload.allocate(mix(rng));
    }
}

/// Levels of a game. Each frame loads a little through staging buffers, which end with the frame.
fn renderer(rng: &mut Rng) -> Workload {
    let (mut workload, mut level) = (Workload::default(), Vec::new());
    for _ in 0..8 {
        level.drain(..).for_each(|slot| workload.free(slot));
        for _ in 0..rng.usize(20..60) {
            workload.start_frame();
            let mut transient = vec![workload.allocate(small(rng).hint(Hint::Readback))];
            for op in std::iter::repeat_with(|| scene(rng)).take(10) {
                level.push(workload.allocate(op));
                transient.push(workload.allocate(Op::buffer(op.size, 64).hint(Hint::Upload)));
            }
            transient.into_iter().for_each(|slot| workload.free(slot));
        }
    }
    workload
}

/// A training step: few distinct sizes, and activations kept until the backward pass.
fn training(rng: &mut Rng, layers: usize, largest: u32) -> Workload {
    let sizes: Vec<_> = (0..40).map(|_| size_between(rng, 8, largest)).collect();
    let mut tensor = || Op::buffer(sizes[rng.usize(..sizes.len())].next_multiple_of(4), 256);
    let (mut workload, mut activations) = (Workload::default(), Vec::new());
    for _ in 0..layers {
        let scratch = workload.allocate(tensor());
        activations.push(workload.allocate(tensor()));
        workload.free(scratch);
    }
    let mut gradient = workload.allocate(tensor());
    for activation in activations.into_iter().rev() {
        let (scratch, next) = (workload.allocate(tensor()), workload.allocate(tensor()));
        [activation, gradient, scratch].into_iter().for_each(|slot| workload.free(slot));
        gradient = next;
    }
    workload.free(gradient);
    workload
}

/// The orders of allocating and freeing that the linear algorithm serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Stack,
    DoubleStack,
    Ring,
}

/// Bursts of allocations and of frees, with at most `depth` live in each stack or ring.
pub fn linear(order: Order, depth: usize, operations: usize, seed: u64) -> Workload {
    let (mut workload, rng) = (Workload::default(), &mut Rng::with_seed(seed));
    let mut ends = [VecDeque::new(), VecDeque::new()];
    while workload.ops.len() < operations {
        let upper = order == Order::DoubleStack && rng.bool();
        let (live, goal) = (&mut ends[usize::from(upper)], rng.usize(..=depth));
        while live.len() < goal {
            let hint = if upper { Hint::Upper } else { Hint::None };
            live.push_back(workload.allocate(small(rng).hint(hint)));
        }
        while live.len() > goal {
            let slot = if order == Order::Ring { live.pop_front() } else { live.pop_back() };
            slot.into_iter().for_each(|slot| workload.free(slot));
        }
    }
    workload
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{Action, BASELINE};

    #[test]
    fn the_seed_decides_the_workload() {
        assert_eq!(named("resnet50", 1), named("resnet50", 1));
        assert_ne!(named("resnet50", 1), named("resnet50", 2));
    }

    #[test]
    fn every_trace_has_a_stand_in_that_frees_everything() {
        for name in BASELINE.into_iter().filter(|name| !is_synthetic(name)) {
            let workload = named(name, 1).unwrap();
            assert!(workload.peak_bytes > 0 && workload.live_bytes == 0, "{name}");
        }
    }

    #[test]
    fn a_fragmented_scene_keeps_half_of_its_meshes_and_textures() {
        let workload = named("fragmented-scene-5k", 1).unwrap();
        let (made, freed): (Vec<&Op>, Vec<_>) =
            workload.ops.iter().partition(|op| op.action == Action::Allocate);
        assert_eq!((workload.slots(), made.len(), freed.len()), (10_000, 30_000, 25_000));
        assert!((8_500..9_500).contains(&made.iter().filter(|op| op.image).count()));
        for op in made {
            let sizes = if op.image { 1 << 14..=1 << 24 } else { 1 << 8..=1 << 20 };
            assert!(sizes.contains(&op.size), "{op:?}");
        }
    }
}
