//! Layouts in which each algorithm does better than the one before.

use vma_core::DefragmentationAlgorithm::{self, Balanced, Extensive, Fast, Full};
use vma_core::ResourceKind::{self, Buffer, ImageOptimal};
use vma_core::{
    AllocationFlags, AllocationId, AllocationOptions, Allocator, DefragmentOptions, MoveOperation,
    PassOptions, PoolId, PoolOptions, Requirements, SkipReason, Statistics,
};
use vma_sim::{Profile, Simulator};

use crate::model::commands::submit;
use crate::model::operation::EFFORTS;
use crate::rig::{allocator, simulator};

/// Sizes in the order of allocation; those that are `false` are freed again.
type Pieces = [(u64, ResourceKind, bool)];

const fn used(size: u64) -> (u64, ResourceKind, bool) {
    (size, Buffer, true)
}

const fn hole(size: u64) -> (u64, ResourceKind, bool) {
    (size, Buffer, false)
}

struct Layout {
    allocator: Allocator,
    pool: PoolId,
    ids: Vec<AllocationId>,
}

impl Layout {
    /// A pool of host-visible memory at granularity 1024.
    fn new(block_size: u64, pieces: &Pieces) -> Self {
        let allocator = allocator(&simulator("discrete").open().unwrap());
        let pool = allocator.create_pool(PoolOptions::new(1).block_size(block_size)).unwrap();
        let options =
            AllocationOptions::default().pool(pool).flags(AllocationFlags::STRATEGY_MIN_OFFSET);
        let (mut ids, mut holes) = (Vec::new(), Vec::new());
        for &(size, kind, stays) in pieces {
            let id =
                allocator.allocate(&Requirements::new(size, 1).kind(kind), &options).unwrap().id;
            if stays { &mut ids } else { &mut holes }.push(id);
        }
        holes.into_iter().for_each(|id| allocator.free(id).unwrap());
        Self { allocator, pool, ids }
    }

    fn after(&self, algorithm: DefragmentationAlgorithm) -> Statistics {
        let options = PassOptions::default().algorithm(algorithm);
        let mut run = self.allocator.begin_defragmentation(Some(self.pool), &options).unwrap();
        while !run.begin_pass().unwrap().is_empty() {
            run.end_pass().unwrap();
        }
        self.allocator.pool_statistics(self.pool).unwrap()
    }

    fn kinds_by_address(&self) -> Vec<ResourceKind> {
        let mut all: Vec<_> =
            self.ids.iter().map(|&id| self.allocator.allocation_info(id).unwrap()).collect();
        all.sort_by_key(|info| info.allocation.offset);
        all.into_iter().map(|info| info.kind).collect()
    }
}

#[test]
fn fast_empties_blocks_into_holes() {
    let layout = Layout::new(1000, &[used(100), hole(100)].repeat(20));
    assert_eq!(layout.allocator.statistics().total.block_count, 4);
    assert_eq!(layout.after(Fast).block_count, 2);
}

#[test]
fn balanced_makes_room_where_fast_finds_no_hole() {
    let pieces = [&[used(100), hole(100)].repeat(5)[..], &[used(300)]].concat();
    assert_eq!(Layout::new(1000, &pieces).after(Fast).block_count, 2);
    assert_eq!(Layout::new(1000, &pieces).after(Balanced).block_count, 1);
}

#[test]
fn full_fills_the_holes_that_its_own_moves_leave() {
    let pieces = [hole(100), used(100), hole(100), used(200)];
    assert_eq!(Layout::new(1000, &pieces).after(Balanced).unused_range_size_max, 500);
    assert_eq!(Layout::new(1000, &pieces).after(Full).unused_range_size_max, 700);
}

#[test]
fn extensive_gathers_buffers_and_images_apart() {
    let pieces = [used(600), (600, ImageOptimal, true)].repeat(8);
    let (full, extensive) = (Layout::new(32768, &pieces), Layout::new(32768, &pieces));
    assert_eq!(full.after(Full).unused_range_size_max, 32768 - 15 * 1024 - 600);
    let largest = extensive.after(Extensive).unused_range_size_max;
    assert!(largest >= 32768 - 12 * 1024, "{largest}");
    assert_eq!(extensive.kinds_by_address(), [[Buffer; 8], [ImageOptimal; 8]].concat());
}

#[test]
fn bare_optimal_images_stay_while_the_host_closes_the_gaps_between_buffers() {
    let pieces = [hole(100), used(600), hole(100), used(600), (600, ImageOptimal, true)];
    let Layout { allocator, pool, ids } = Layout::new(32768, &pieces);
    let pools = [pool];
    let options = DefragmentOptions::default().pools(&pools).algorithm(Extensive);
    assert_eq!(allocator.defragment(&options).unwrap().skipped, [(ids[2], SkipReason::Opaque)]);
    let offset = |id| allocator.allocation_info(id).unwrap().allocation.offset;
    assert_eq!(ids.into_iter().map(offset).collect::<Vec<_>>(), [0, 600, 2048]);
}

#[test]
fn a_run_ends_when_every_move_is_refused() {
    for algorithm in EFFORTS {
        let layout = Layout::new(1000, &[used(100), hole(100)].repeat(20));
        let options = PassOptions::default().algorithm(algorithm).max_allocations_per_pass(1);
        let mut run = layout.allocator.begin_defragmentation(Some(layout.pool), &options).unwrap();
        let mut offers = 0;
        while !run.begin_pass().unwrap().is_empty() {
            offers += 1;
            assert!(offers <= 20, "an allocation was offered twice");
            run.set_operation(0, MoveOperation::Ignore).unwrap();
            run.end_pass().unwrap();
        }
        assert!(offers > 0 && run.result().moved.is_empty());
    }
}

#[test]
fn a_dropped_run_gives_back_what_it_reserved() {
    let Layout { allocator, pool, .. } = Layout::new(1000, &[used(100), hole(100)].repeat(20));
    let before = allocator.statistics();
    let mut run = allocator.begin_defragmentation(Some(pool), &Default::default()).unwrap();
    assert!(!run.begin_pass().unwrap().is_empty());
    drop(run);
    assert_eq!(allocator.statistics(), before);

    let pools = [pool];
    let options = DefragmentOptions::default().pools(&pools);
    // SAFETY: the command buffer is recording, and has finished when the job is dropped.
    let record = |commands| unsafe { allocator.record_defragmentation(commands, &options) };
    let job = submit(allocator.device(), record).unwrap().unwrap();
    assert_ne!(allocator.statistics(), before);
    drop(job);
    assert_eq!(allocator.statistics(), before);
}

#[test]
fn the_device_leaves_alone_the_ragged_end_of_a_block() {
    // No buffer can cover the last 8 bytes of these blocks.
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let pools = [allocator.create_pool(PoolOptions::new(0).block_size(1000)).unwrap()];
    let options = AllocationOptions::default().pool(pools[0]);
    let pages =
        allocator.allocate_pages(30, &Requirements::new(100, 1).kind(Buffer), &options).unwrap();
    [0, 9, 10, 11, 12, 20, 21, 22, 23, 24, 25, 26, 27]
        .iter()
        .for_each(|&index| allocator.free(pages[index].id).unwrap());
    let result =
        allocator.defragment(&DefragmentOptions::default().pools(&pools).algorithm(Full)).unwrap();
    assert_eq!(result.skipped, [19, 29].map(|index| (pages[index].id, SkipReason::NotCopyable)));
    assert!(result.moved.contains(&pages[28].id));
    assert_eq!(simulator.violations(), [""; 0]);
}

#[test]
fn the_device_leaves_alone_memory_that_no_buffer_may_use() {
    let mut profile = Profile::preset("discrete").unwrap();
    profile.buffer_memory_type_bits = Some(0b1110);
    let allocator = allocator(&Simulator::new(profile).unwrap().open().unwrap());
    let pages =
        allocator.allocate_pages(2, &Requirements::new(1024, 1), &Default::default()).unwrap();
    allocator.free(pages[0].id).unwrap();
    let result =
        allocator.defragment(&DefragmentOptions::default().allocations(&[pages[1].id])).unwrap();
    assert_eq!(result.skipped, [(pages[1].id, SkipReason::NotCopyable)]);
}

#[test]
fn extensive_separates_resources_of_any_size_where_there_is_room() {
    for seed in 0..60 {
        let piece = |index: u64| {
            let mixed = (seed * 64 + index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
            (
                100 + mixed * mixed % 3000,
                [Buffer, ImageOptimal][(mixed % 7 % 2) as usize],
                !mixed.is_multiple_of(5),
            )
        };
        let layout = Layout::new(1 << 18, &Vec::from_iter((0..40).map(piece)));
        layout.after(Extensive);
        let kinds = layout.kinds_by_address();
        assert_eq!(kinds.chunk_by(|a, b| a == b).count(), 2, "seed {seed}: {kinds:?}");
    }
}
