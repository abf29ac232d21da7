//! Seeded random operations against the model.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use vma_core::{Algorithm, AllocationFlags as Flags};

use crate::model::operation::{ALGORITHMS, Operation, STEP};
use crate::model::pool::{self, Tally};
use crate::model::setup::{HEADER, Setup};
use crate::model::virtual_block::{Run, SIZES};
use crate::rig::on_real_driver;

pub const PAGES: [u64; 8] = [0, 1, 1, 64, 256, 1024, 1024, 65536];

/// Plays `cases` headers and lists of operations, and sums what they reached.
pub fn play(
    label: String,
    cases: u32,
    test: impl Fn(&[u8; HEADER], &[Operation]) -> Tally,
) -> Tally {
    let seed = label.bytes().fold(0u64, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte));
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let runs = (any::<[u8; HEADER]>(), prop::collection::vec(any::<u128>(), 1..400));
    let sum = Cell::new(Tally::default());
    let outcome = TestRunner::new(config).run(&runs, |(header, words)| {
        let step = |word: &u128| (*word.to_le_bytes().first_chunk::<STEP>().unwrap()).into();
        let operations: Vec<_> = words.iter().map(step).collect();
        sum.set(add(sum.get(), test(&header, &operations)));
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
        stagings: a.stagings + b.stagings,
        dedicated_losables: a.dedicated_losables + b.dedicated_losables,
    }
}

#[test]
fn virtual_blocks_agree_with_the_model() {
    for algorithm in ALGORITHMS {
        for size in SIZES {
            for margin in [0, 5] {
                let tally = play(format!("{algorithm:?} {size} {margin}"), 6, |_, operations| {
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

fn play_pools(algorithm: Algorithm, cases: u32) -> Tally {
    let tally = play(format!("{algorithm:?}"), cases, |header, operations| {
        pool::simulate(&Setup::new(header, &[algorithm], &PAGES), operations)
    });
    let Tally { refusals, evictions, stagings, dedicated_losables, .. } = tally;
    let reached = [refusals, evictions, stagings, dedicated_losables];
    assert!(reached.iter().all(|&count| count > 50), "{tally:?}");
    tally
}

#[test]
fn tlsf_and_default_pools_agree_with_the_model() {
    let tally = play_pools(Algorithm::Tlsf, 140);
    assert!(tally.moves > 700, "{tally:?}");
}

#[test]
fn linear_pools_agree_with_the_model() {
    play_pools(Algorithm::Linear, 90);
}

#[test]
fn buddy_pools_agree_with_the_model() {
    play_pools(Algorithm::Buddy, 90);
}

#[test]
fn pools_agree_with_the_model_on_a_real_driver() {
    on_real_driver(|device| {
        let page = device.properties().limits.buffer_image_granularity.max(4096);
        for algorithm in ALGORITHMS {
            play(format!("{algorithm:?}"), 6, |header, operations| {
                let mut setup = Setup::new(header, &[algorithm], &[page]);
                // Automatic blocks would be real memory, and large.
                setup.allocator.preferred_block_size.get_or_insert(setup.block_size);
                pool::play(device, None, &setup, operations)
            });
        }
    });
}
