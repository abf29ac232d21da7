//! Passes beside a program that ignores moves, or goes on allocating.

use std::collections::{HashMap, HashSet};

use vma_core::DefragmentationAlgorithm::{self, Balanced, Extensive, Full};
use vma_core::{
    Allocation, AllocationId, AllocationOptions, Allocator, Defragmentation, Move, MoveOperation,
    PassOptions, PoolId, PoolOptions, Requirements, Result,
};

use crate::model::operation::EFFORTS;
use crate::rig::{allocator, simulator};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        (mixed ^ mixed >> 29) % bound
    }
}

#[derive(Debug, Default)]
struct Counts {
    passes: u64,
    moves: u64,
    bytes: u64,
    blocks_freed: u64,
    /// The most moves that one allocation has made.
    most_moves: u64,
}

struct Scene {
    allocator: Allocator,
    pool: Option<PoolId>,
    live: Vec<AllocationId>,
}

impl Scene {
    fn new(pool: Option<PoolOptions>) -> Self {
        let allocator = allocator(&simulator("discrete").open().unwrap());
        let pool = pool.map(|options| allocator.create_pool(options).unwrap());
        Self { allocator, pool, live: Vec::new() }
    }

    /// Ten blocks with room for 16 pages each, and 54 pages in all.
    fn of_pages(dice: &mut Dice) -> Self {
        Self::new(Some(PoolOptions::new(0).block_size(MIB))).thinned(dice, 160, 54, |_| 64 * KIB)
    }

    /// Blocks of 16 pages, each of which keeps its first so many.
    fn of_blocks(options: PoolOptions, pages: &[usize]) -> Self {
        let mut scene = Self::new(Some(options.block_size(MIB)));
        let made = Vec::from_iter((0..16 * pages.len()).map(|_| scene.allocate(64 * KIB).unwrap()));
        for (block, &count) in made.chunks(16).zip(pages) {
            scene.live.extend(block[..count].iter().map(|page| page.id));
            block[count..].iter().for_each(|page| scene.allocator.free(page.id).unwrap());
        }
        scene
    }

    fn thinned(
        mut self,
        dice: &mut Dice,
        made: usize,
        kept: usize,
        size: impl Fn(&mut Dice) -> u64,
    ) -> Self {
        self.live = (0..made).map(|_| self.allocate(size(dice)).unwrap().id).collect();
        while self.live.len() > kept {
            let index = dice.below(self.live.len() as u64) as usize;
            self.allocator.free(self.live.swap_remove(index)).unwrap();
        }
        self
    }

    fn allocate(&self, size: u64) -> Result<Allocation> {
        let mut options = AllocationOptions::default();
        options.pool = self.pool;
        self.allocator.allocate(&Requirements::new(size, 256), &options)
    }

    fn place(&self, id: AllocationId) -> Allocation {
        self.allocator.allocation_info(id).unwrap().allocation
    }

    fn begin(&self, algorithm: DefragmentationAlgorithm) -> Defragmentation {
        self.begin_with(PassOptions::default().algorithm(algorithm))
    }

    fn begin_with(&self, options: PassOptions) -> Defragmentation {
        self.allocator.begin_defragmentation(self.pool, &options).unwrap()
    }
}

/// Runs to the end, and adds to `counts`. `meanwhile` is called within each pass and after it.
fn finish(
    mut run: Defragmentation,
    counts: &mut Counts,
    mut ignores: impl FnMut(&Move) -> bool,
    mut meanwhile: impl FnMut(),
) {
    let mut made = HashMap::<_, u64>::new();
    loop {
        let moves = run.begin_pass().unwrap();
        if moves.is_empty() {
            break;
        }
        for (index, step) in moves.iter().enumerate() {
            match ignores(step) {
                true => run.set_operation(index, MoveOperation::Ignore).unwrap(),
                false => *made.entry(step.source.id).or_default() += 1,
            }
        }
        meanwhile();
        run.end_pass().unwrap();
        meanwhile();
        counts.passes += 1;
    }
    counts.moves += made.values().sum::<u64>();
    counts.most_moves = made.into_values().fold(counts.most_moves, u64::max);
    counts.bytes += run.result().bytes_moved;
    counts.blocks_freed += run.result().blocks_freed;
}

/// The sums over 100 seeds.
fn ignoring_a_fifth(algorithm: DefragmentationAlgorithm, offers_again: bool) -> Counts {
    let mut counts = Counts::default();
    for seed in 0..100 {
        let dice = &mut Dice(seed << 32);
        let scene = Scene::of_pages(dice);
        let mut run = scene.begin(algorithm);
        run.offer_ignored_again(offers_again);
        finish(run, &mut counts, |_| dice.below(5) == 0, || ());
    }
    counts
}

#[test]
fn ignored_moves_do_not_set_the_rest_moving_in_vain() {
    for algorithm in [Full, Extensive] {
        // An ignored move keeps its block, so no plan could free more than about 320.
        let counts = ignoring_a_fifth(algorithm, false);
        assert!(counts.moves <= 3100 && counts.blocks_freed >= 235, "{counts:?}");
        assert!(counts.passes <= 330 && counts.bytes == counts.moves * 64 * KIB, "{counts:?}");
    }
}

#[test]
fn a_second_offer_frees_the_blocks_that_chance_kept() {
    for algorithm in EFFORTS {
        // VMA makes 2,770 moves in 270 passes, and frees 384 blocks.
        let counts = ignoring_a_fifth(algorithm, true);
        assert!(counts.moves <= 2770 && counts.blocks_freed >= 384, "{counts:?}");
        assert!(counts.passes <= 270, "{counts:?}");
    }
}

#[test]
fn nothing_is_offered_a_third_time() {
    for algorithm in EFFORTS {
        let scene = Scene::of_pages(&mut Dice(0));
        let (mut run, mut offers) = (scene.begin(algorithm), HashMap::<_, u64>::new());
        run.offer_ignored_again(true);
        let ignore = |step: &Move| {
            *offers.entry(step.source.id).or_default() += 1;
            true
        };
        finish(run, &mut Counts::default(), ignore, || ());
        assert_eq!(offers.into_values().max(), Some(2));
    }
}

#[test]
fn the_rest_of_a_block_stays_once_a_move_out_of_it_is_ignored() {
    let scene = Scene::of_blocks(PoolOptions::new(0), &[8, 6]);
    let run = scene.begin_with(PassOptions::default().max_allocations_per_pass(1));
    let (mut counts, mut is_first) = (Counts::default(), true);
    finish(run, &mut counts, |_| std::mem::take(&mut is_first), || ());
    // The other block is emptied in its place.
    assert_eq!((counts.moves, counts.blocks_freed), (8, 1));
}

#[test]
fn what_is_always_ignored_keeps_only_its_own_blocks() {
    for (seed, offers_again) in (0..40).flat_map(|seed| [(seed, false), (seed, true)]) {
        let dice = &mut Dice(seed << 32);
        let scene = Scene::of_pages(dice);
        let stuck: HashSet<_> = scene.live.iter().filter(|_| dice.below(8) == 0).collect();
        let held: HashSet<_> = stuck.iter().map(|&&id| scene.place(id).memory).collect();
        let (mut run, mut counts) = (scene.begin(Full), Counts::default());
        run.offer_ignored_again(offers_again);
        finish(run, &mut counts, |step| stuck.contains(&step.source.id), || ());
        let blocks = scene.allocator.statistics().total.block_count as usize;
        assert_eq!(blocks, held.len().max(4), "seed {seed}: {counts:?}");
    }
}

#[test]
fn allocating_meanwhile_does_not_prolong_a_run() {
    for algorithm in [Full, Extensive, Balanced] {
        let [quiet, busy] = [0, 2].map(|requests| {
            let mut counts = Counts::default();
            for seed in 0..10 {
                let dice = &mut Dice(seed << 32);
                let size = |dice: &mut Dice| (256 * KIB) << dice.below(6);
                let scene = Scene::new(None).thinned(dice, 1000, 300, size);
                let meanwhile = || {
                    for _ in 0..requests {
                        let _ = scene.allocate(4 * MIB + dice.below(8 * MIB)).unwrap();
                    }
                };
                finish(scene.begin(algorithm), &mut counts, |_| false, meanwhile);
                let total = scene.allocator.statistics().total;
                assert!(total.block_bytes * 3 <= total.allocation_bytes * 4, "{total:?}");
            }
            counts
        });
        assert!(busy.most_moves == 1 && busy.passes <= 40, "{busy:?}");
        assert!(busy.moves * 10 <= quiet.moves * 11, "{busy:?} {quiet:?}");
        assert!(busy.bytes * 10 <= quiet.bytes * 11, "{busy:?} {quiet:?}");
        assert!(busy.blocks_freed * 5 >= quiet.blocks_freed * 4, "{busy:?} {quiet:?}");
    }
}

#[test]
fn new_requests_keep_out_of_blocks_that_are_being_emptied() {
    for algorithm in EFFORTS {
        let scene = Scene::of_blocks(PoolOptions::new(0), &[10, 3, 3]);
        let going: HashSet<_> = scene.live[10..].iter().map(|&id| scene.place(id).memory).collect();
        let options = PassOptions::default().algorithm(algorithm).max_allocations_per_pass(1);
        let mut counts = Counts::default();
        // Too large for the holes that the moves need.
        let meanwhile = || assert!(!going.contains(&scene.allocate(512 * KIB).unwrap().memory));
        finish(scene.begin_with(options), &mut counts, |_| false, meanwhile);
        assert_eq!((counts.moves, counts.blocks_freed), (6, 2));
    }
}

#[test]
fn a_request_with_nowhere_else_to_go_uses_a_block_that_is_being_emptied() {
    let scene = Scene::of_blocks(PoolOptions::new(0).max_blocks(2), &[10, 6]);
    let mut run = scene.begin(Balanced);
    assert_eq!(run.begin_pass().unwrap().len(), 6);
    assert_eq!(scene.allocate(512 * KIB).unwrap().memory, scene.place(scene.live[10]).memory);
}

#[test]
fn a_block_that_stays_after_all_serves_requests_again() {
    let endings: [fn(Defragmentation) -> Option<Defragmentation>; 3] = [
        |_| None,
        |mut run| {
            run.end_pass().unwrap();
            None
        },
        |mut run| {
            run.set_operation(0, MoveOperation::Ignore).unwrap();
            run.end_pass().unwrap();
            Some(run)
        },
    ];
    for ending in endings {
        let scene = Scene::of_blocks(PoolOptions::new(0), &[10, 6]);
        let mut run = scene.begin_with(PassOptions::default().max_allocations_per_pass(1));
        run.begin_pass().unwrap();
        let _run = ending(run);
        let _ = scene.allocate(512 * KIB).unwrap();
        assert_eq!(scene.allocator.statistics().total.block_count, 2);
    }
}
