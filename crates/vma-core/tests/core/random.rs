//! Seeded random operations against the model.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use vma_core::{Algorithm, AllocationFlags as Flags};

use crate::model::operation::{ALGORITHMS, Operation};
use crate::model::pool::{self, MEMORIES, Setup, Tally};
use crate::model::virtual_block::{Run, SIZES};
use crate::rig::on_real_driver;

/// Plays `cases` lists of operations, and sums what they reached.
fn play(label: String, cases: u32, test: impl Fn(&[Operation]) -> Tally) -> Tally {
    let seed = label.bytes().fold(0u64, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte));
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let lists = prop::collection::vec(any::<u64>(), 1..400);
    let sum = Cell::new(Tally::default());
    let outcome = TestRunner::new(config).run(&lists, |words| {
        let operations: Vec<_> = words.iter().map(|word| word.to_le_bytes().into()).collect();
        sum.set(add(sum.get(), test(&operations)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{label}: {failure}"));
    sum.get()
}

fn add(a: Tally, b: Tally) -> Tally {
    Tally {
        refusals: a.refusals + b.refusals,
        evictions: a.evictions + b.evictions,
        moves: a.moves + b.moves,
    }
}

#[test]
fn virtual_blocks_agree_with_the_model() {
    for algorithm in ALGORITHMS {
        for size in SIZES {
            for margin in [0, 5] {
                let tally = play(format!("{algorithm:?} {size} {margin}"), 6, |operations| {
                    let mut run = Run::new(size, algorithm, margin);
                    run.play(operations);
                    Tally { moves: run.moves, ..Tally::default() }
                });
                assert_eq!(tally.moves > 0, algorithm == Algorithm::Tlsf);
            }
        }
    }
}

#[test]
fn many_misaligned_holes_hide_none_that_fits() {
    // Far more holes are large enough than suit the alignment, so the search turns to its index.
    let mut run = Run::new(400 * 37, Algorithm::Tlsf, 0);
    (0..400).for_each(|_| run.allocate(37, 1, Flags::empty()));
    (0..200).for_each(|index| run.free(index));
    for round in 0..600 {
        run.allocate(30 + round % 8, [256, 100, 1024][round as usize % 3], Flags::empty());
        if round % 20 == 0 {
            run.free(round as usize);
        }
    }
    // More alignments than there are indexes.
    (1..80).for_each(|alignment| run.allocate(20, alignment, Flags::STRATEGY_MIN_OFFSET));
    run.check();
    run.play(&[]);
}

fn play_pools(algorithm: Algorithm, limits: &[Option<usize>]) -> Tally {
    let mut sum = Tally::default();
    for granularity in [1, 1024, 65536] {
        for memory in MEMORIES {
            for (margin, evicts) in [(0, false), (0, true), (24, false), (24, true)] {
                for &max_blocks in limits {
                    let setup = Setup { algorithm, margin, evicts, max_blocks };
                    let test =
                        |operations: &[_]| pool::simulate(memory, granularity, setup, operations);
                    sum = add(sum, play(format!("{memory:?} {granularity} {setup:?}"), 1, test));
                }
            }
        }
    }
    sum
}

#[test]
fn tlsf_pools_agree_with_the_model() {
    let tally = play_pools(Algorithm::Tlsf, &[Some(1), Some(3)]);
    assert!(tally.refusals > 50 && tally.evictions > 50 && tally.moves > 500, "{tally:?}");
}

#[test]
fn linear_pools_agree_with_the_model() {
    let tally = play_pools(Algorithm::Linear, &[Some(1), Some(2)]);
    assert!(tally.refusals > 50 && tally.evictions > 50, "{tally:?}");
}

#[test]
fn buddy_pools_agree_with_the_model() {
    let tally = play_pools(Algorithm::Buddy, &[Some(1), Some(2)]);
    assert!(tally.refusals > 50 && tally.evictions > 50, "{tally:?}");
}

#[test]
fn default_pools_agree_with_the_model() {
    let tally = play_pools(Algorithm::Tlsf, &[None]);
    assert!(tally.moves > 200, "{tally:?}");
}

#[test]
fn pools_agree_with_the_model_on_a_real_driver() {
    on_real_driver(|device| {
        for algorithm in ALGORITHMS {
            for margin in [0, 24] {
                let setup = Setup { algorithm, margin, evicts: margin > 0, max_blocks: Some(2) };
                play(format!("{setup:?}"), 3, |operations| {
                    pool::play(device, 0, setup, operations)
                });
            }
        }
    });
}
