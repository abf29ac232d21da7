//! Eight threads on the same pools.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use vma_core::ash::vk;
use vma_core::{
    After, Algorithm, AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions,
    Arena, ArenaInfo, DefragmentOptions, Error, MoveOperation, PoolId, PoolOptions, Requirements,
    ResourceId, Result,
};

use crate::model::operation::EFFORTS;
use crate::model::pool::pattern;
use crate::rig::{allocator, assert_clean, buffer_info, simulator};

const THREADS: usize = 8;

/// Turns a deadlock into a failure.
pub fn with_watchdog(test: impl FnOnce() + Send + 'static) {
    let (done, ended) = mpsc::channel::<()>();
    let worker = thread::spawn(move || {
        let _done = done;
        test();
    });
    let outcome = ended.recv_timeout(Duration::from_secs(300));
    assert_ne!(outcome, Err(mpsc::RecvTimeoutError::Timeout), "deadlock");
    worker.join().unwrap();
}

struct Workshop {
    allocator: Allocator,
    /// Device-only, coherent and non-coherent TLSF pools, then a buddy cache that evicts.
    pools: [PoolId; 4],
    /// A plain one in each TLSF pool, then a per-frame one in each that the host can see.
    arenas: [Arena; 5],
    moves: AtomicUsize,
    losses: AtomicUsize,
    simulator: vma_sim::Simulator,
    /// The moves by `compact`, and the calls retired for them that have run.
    compacted: AtomicUsize,
    calls: Arc<AtomicUsize>,
}

impl Workshop {
    fn new(simulator: &vma_sim::Simulator) -> Self {
        let options = AllocatorOptions::default().debug_margin(8).detect_corruption(true);
        let allocator = Allocator::new(&simulator.open().unwrap(), options).unwrap();
        let [a, b, c] = [0, 1, 2].map(|memory_type| PoolOptions::new(memory_type).block_size(8192));
        let cache = b.clone().algorithm(Algorithm::Buddy).max_blocks(1);
        let pools = [a, b, c, cache].map(|options| allocator.create_pool(options).unwrap());
        let arenas =
            [(0, false), (1, false), (2, false), (1, true), (2, true)].map(|(pool, per_frame)| {
                let info = ArenaInfo::new(vk::BufferUsageFlags::VERTEX_BUFFER).per_frame(per_frame);
                allocator
                    .create_arena(&info, &AllocationOptions::default().pool(pools[pool]))
                    .unwrap()
            });
        let (moves, losses, compacted, calls) = Default::default();
        simulator.set_latency(2).unwrap();
        Self {
            allocator,
            pools,
            arenas,
            moves,
            losses,
            simulator: simulator.clone(),
            compacted,
            calls,
        }
    }

    /// Ends a frame, under a budget that comes and goes.
    fn compact(&self, turn: usize) -> Result<()> {
        let allocator = &self.allocator;
        self.simulator.set_budget(0, if turn % 7 < 4 { 1 } else { 1 << 30 }, None).unwrap();
        self.simulator.end_frame();
        allocator.set_frame_index(allocator.frame_index() + 1);
        for _ in allocator.compact(&Default::default())?.moved {
            let calls = self.calls.clone();
            allocator.retire_call(move || _ = calls.fetch_add(1, Relaxed), After::frames())?;
            self.compacted.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Pins a buffer for a frame, and then resizes it. Another thread's pass may forbid either.
    fn pin_and_resize(&self, id: ResourceId, size: u64, turn: usize) -> Result<()> {
        let allocator = &self.allocator;
        let unless_in_a_pass = |outcome: Result<()>| match outcome {
            Err(Error::State(why)) if why.contains("part of a move") => Ok(false),
            outcome => outcome.map(|()| true),
        };
        allocator.set_priority(id, (turn % 10) as f32 / 10.0)?;
        if unless_in_a_pass(allocator.set_movable(id, false))? {
            let generation = allocator.generation(id)?;
            self.compact(turn)?;
            assert_eq!(allocator.generation(id)?, generation, "what is pinned has moved");
            allocator.set_movable(id, true)?;
        }
        // It keeps its first `size` bytes through both.
        for size in [size + 1 + turn as u64 * 97 % 3000, size] {
            while !unless_in_a_pass(allocator.resize_buffer(id, size).map(drop))? {
                thread::yield_now();
            }
        }
        Ok(())
    }

    fn maintain(&self, turn: usize) -> Result<()> {
        let allocator = &self.allocator;
        allocator.set_frame_index(allocator.frame_index() + 1);
        match turn % 4 {
            0 => {
                assert!(allocator.dump(true).contains("\"Total\""));
                allocator.validate()?;
                allocator.check_corruption()?;
            }
            1 => {
                let mut run = allocator
                    .begin_defragmentation(Some(self.pools[turn % 3]), &Default::default())?;
                let count = run.begin_pass()?.len();
                thread::yield_now();
                if count > 0 {
                    (0..count)
                        .try_for_each(|index| run.set_operation(index, MoveOperation::Ignore))?;
                    run.end_pass()?;
                }
            }
            _ => {
                let options = DefragmentOptions::default()
                    .pools(&self.pools[..3])
                    .algorithm(EFFORTS[turn / 4 % 4]);
                self.moves.fetch_add(allocator.defragment(&options)?.moved.len(), Relaxed);
                allocator.trim();
            }
        }
        Ok(())
    }

    fn use_cache(&self, turn: usize) -> Result<()> {
        let flags = Flags::CAN_BECOME_LOST | Flags::CAN_MAKE_OTHER_LOST;
        let options = AllocationOptions::default().pool(self.pools[3]).flags(flags);
        let id = match self.allocator.allocate(&Requirements::new(3000, 1), &options) {
            Err(Error::OutOfDeviceMemory(_)) => return Ok(()),
            outcome => outcome?.id,
        };
        let mut bytes = [0; 3000];
        let written = self.allocator.write(id, 0, pattern(turn, 3000));
        self.maintain(turn)?;
        if turn.is_multiple_of(5) {
            self.allocator.make_allocations_lost(self.pools[3])?;
        }
        match written.and_then(|()| self.allocator.read(id, 0, &mut bytes)) {
            Ok(()) => assert!(bytes == pattern(turn, 3000), "torn data in the cache"),
            Err(error) => {
                assert!(!self.allocator.touch(id)?, "{error}");
                self.losses.fetch_add(1, Relaxed);
            }
        }
        self.allocator.free(id)
    }

    fn use_slice(&self, seed: usize) -> Result<()> {
        let (index, expected) = (seed % 5, pattern(seed, 1 + seed as u64 * 7919 % 300));
        let (arena, mut bytes) = (&self.arenas[index], vec![0; expected.len()]);
        let read = arena.allocate_with_data(expected, 12).and_then(|slice| {
            thread::yield_now();
            self.allocator.read(slice, 0, &mut bytes).map(|()| slice)
        });
        let slice = match read {
            // Any thread may end a frame.
            Err(Error::State(why)) if index > 2 && why.contains("frame is due") => return Ok(()),
            read => read?,
        };
        assert!(bytes == expected, "torn data in arena {index}");
        match index {
            3.. => Ok(()),
            _ if seed.is_multiple_of(3) => self.allocator.retire_slice(slice, After::frames()),
            _ => arena.free(slice),
        }
    }

    fn work(&self, thread: usize, turns: usize) -> Result<()> {
        let (allocator, mut live) = (&self.allocator, Vec::new());
        for turn in 0..turns {
            let seed = turn * THREADS + thread;
            let (pool, size) = ((turn + thread) % 3, 1 + seed as u64 * 7919 % 2000);
            let options = AllocationOptions::default().pool(self.pools[pool]);
            let id = allocator.create_buffer(&buffer_info(size), &options)?.id;
            allocator.write(id, 0, pattern(seed, size))?;
            live.push((id, pool, pattern(seed, size)));
            if turn % 5 == 0 {
                self.pin_and_resize(id, size, seed)?;
            }
            if turn % 4 == 0 {
                self.use_slice(seed)?;
            }
            if turn % 3 == 0 {
                self.use_cache(turn / 3 + thread)?;
            }
            while live.len() > 8 || (turn + 1 == turns && !live.is_empty()) {
                let (id, pool, expected) = live.swap_remove(seed * 31 % live.len());
                let mut bytes = vec![0; expected.len()];
                allocator.invalidate(&[(id.into(), 0, expected.len() as u64)])?;
                allocator.read(id, 0, &mut bytes)?;
                assert!(bytes == expected, "torn data in pool {pool}");
                if pool > 0 {
                    let view = allocator.map(id)?;
                    thread::yield_now();
                    // SAFETY: the view pins the memory, and only this thread knows the buffer.
                    assert!(unsafe { view.as_ptr().as_ref() } == expected, "a view moved");
                }
                allocator.destroy(id)?;
            }
        }
        Ok(())
    }
}

#[test]
fn threads_that_share_pools_see_no_torn_data() {
    with_watchdog(|| {
        let simulator = simulator("mobile");
        let shop = &Workshop::new(&simulator);
        thread::scope(|scope| {
            for thread in 0..THREADS {
                scope.spawn(move || shop.work(thread, 400).unwrap());
            }
        });
        assert!(shop.moves.load(Relaxed) > 0 && shop.losses.load(Relaxed) > 0);
        simulator.set_latency(0).unwrap();
        shop.allocator.set_frame_index(u64::MAX);
        assert!(shop.compacted.load(Relaxed) > 0);
        assert_eq!(shop.calls.load(Relaxed), shop.compacted.load(Relaxed));
        for arena in &shop.arenas {
            assert_eq!(arena.statistics().unwrap().slice_count, 0);
            arena.close().unwrap();
        }
        assert_eq!(shop.allocator.statistics().total.allocation_count, 0);
        shop.allocator.trim();
        assert_clean(&simulator);
    });
}

#[test]
fn closing_stops_working_threads_cleanly() {
    with_watchdog(|| {
        for round in 0..30 {
            let simulator = simulator("mobile");
            let shop = &Workshop::new(&simulator);
            thread::scope(|scope| {
                let workers = Vec::from_iter(
                    (0..THREADS).map(|thread| scope.spawn(move || shop.work(thread, usize::MAX))),
                );
                while shop.allocator.frame_index() < round
                    && !workers.iter().any(|worker| worker.is_finished())
                {
                    thread::yield_now();
                }
                while let Err(error) = shop.allocator.close() {
                    assert!(matches!(error, Error::Pinned(_)), "{error}");
                }
                for worker in workers {
                    let outcome = worker.join().unwrap();
                    assert!(matches!(outcome, Err(Error::State(_))), "{outcome:?}");
                }
            });
            assert_clean(&simulator);
        }
    });
}

#[test]
fn whoever_first_sees_a_pool_empty_can_close_it() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    for _ in 0..100 {
        let pool = allocator.create_pool(PoolOptions::new(0).block_size(2048)).unwrap();
        let options = AllocationOptions::default().pool(pool);
        let pages =
            allocator.allocate_pages(THREADS, &Requirements::new(1024, 1), &options).unwrap();
        let (open, start) = (Mutex::new(Some(pool)), Barrier::new(THREADS));
        let finish = |id| {
            start.wait();
            allocator.free(id).unwrap();
            let mut open = open.lock().unwrap();
            let is_empty =
                |pool: &mut _| allocator.pool_statistics(*pool).unwrap().allocation_count == 0;
            if let Some(pool) = open.take_if(is_empty) {
                allocator.close_pool(pool).unwrap();
            }
        };
        thread::scope(|scope| {
            for page in &pages {
                scope.spawn(|| finish(page.id));
            }
        });
        assert_clean(&simulator);
    }
}
