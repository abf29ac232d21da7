//! Runs mixed operations on a simulated GPU, and fails if host memory grows: `soak [OPERATIONS]`.

#[path = "../tests/core/host_memory.rs"]
mod host_memory;

use std::error::Error;

use vma_core::ash::vk;
use vma_core::{
    Algorithm, AllocationFlags as Flags, AllocationId, AllocationOptions, Allocator, BufferInfo,
    DefragmentOptions, DefragmentationAlgorithm as Effort, PoolId, PoolOptions, Requirements,
    ResourceKind, VirtualBlock, VirtualBlockOptions, VirtualId,
};
use vma_sim::{Profile, Simulator};

const REPORTS: u64 = 20;
const WARM_UP: u64 = 500_000;
/// The most live allocations in each pool and virtual block.
const LIVE: usize = 256;
/// Tables may still meet a new peak after the warm-up.
const SLACK: isize = 128 << 10;
const ALGORITHMS: [Algorithm; 3] = [Algorithm::Tlsf, Algorithm::Linear, Algorithm::Buddy];

struct Soak {
    allocator: Allocator,
    /// A default pool, then one for each algorithm.
    pools: Vec<(Option<PoolId>, Vec<AllocationId>)>,
    blocks: Vec<(VirtualBlock, Vec<VirtualId>)>,
    random: u64,
    moves: usize,
    losses: u64,
}

/// A full pool is part of the exercise.
fn unless_full<T>(outcome: vma_core::Result<T>) -> vma_core::Result<Option<T>> {
    match outcome {
        Err(vma_core::Error::OutOfDeviceMemory(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Soak {
    fn new(simulator: &Simulator) -> vma_core::Result<Self> {
        let options = vma_core::AllocatorOptions::default().preferred_block_size(128 << 10);
        let allocator = Allocator::new(&simulator.open()?, options)?;
        let (mut pools, mut blocks) = (vec![(None, Vec::new())], Vec::new());
        for algorithm in ALGORITHMS {
            let options =
                PoolOptions::new(1).algorithm(algorithm).block_size(256 << 10).max_blocks(1);
            pools.push((Some(allocator.create_pool(options)?), Vec::new()));
            let options = VirtualBlockOptions::default().algorithm(algorithm);
            blocks.push((VirtualBlock::new(1 << 20, &options)?, Vec::new()));
        }
        Ok(Self { allocator, pools, blocks, random: 1, moves: 0, losses: 0 })
    }

    fn below(&mut self, limit: usize) -> usize {
        self.random = self.random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (self.random >> 33) as usize % limit
    }

    fn use_pool(&mut self) -> vma_core::Result<()> {
        let [which, action, index, size] = [4, 16, LIVE, 4096].map(|limit| self.below(limit));
        let (allocator, (pool, live)) = (&self.allocator, &mut self.pools[which]);
        if index >= live.len() || (action < 8 && live.len() < LIVE) {
            let mut options = AllocationOptions::default().flags(Flags::HOST_ACCESS_RANDOM);
            options.pool = *pool;
            options.name = (size % 4 == 0).then_some("soak");
            options.flags.set(Flags::CAN_BECOME_LOST | Flags::CAN_MAKE_OTHER_LOST, pool.is_some());
            options.flags.set(Flags::MAPPED, pool.is_none() && size % 8 == 1);
            let size = size as u64 + 8;
            let found = if action == 0 {
                let info = BufferInfo::new(size, vk::BufferUsageFlags::VERTEX_BUFFER);
                allocator.create_buffer(&info, &options).map(|buffer| buffer.allocation)
            } else {
                let kind = [ResourceKind::Buffer, ResourceKind::ImageOptimal][action % 2];
                allocator.allocate(&Requirements::new(size, 1 << (size % 9)).kind(kind), &options)
            };
            live.extend(unless_full(found)?.map(|allocation| allocation.id));
        } else if action < 14 {
            self.losses += u64::from(!allocator.touch(live[index])?);
            allocator.free(live.swap_remove(index))?;
        } else if allocator.touch(live[index])? {
            let _view = allocator.map(live[index])?;
            allocator.write(live[index], 0, &self.random.to_ne_bytes())?;
        }
        Ok(())
    }

    fn use_block(&mut self) -> vma_core::Result<()> {
        let [which, index, size] = [3, LIVE, 4096].map(|limit| self.below(limit));
        let (block, live) = &mut self.blocks[which];
        if index < live.len() {
            return block.free(live.remove(if ALGORITHMS[which] == Algorithm::Linear {
                0
            } else {
                index
            }));
        }
        let flags = if size % 16 == 0 { Flags::STRATEGY_MIN_OFFSET } else { Flags::empty() };
        if let Some(found) = unless_full(block.allocate(size as u64 + 1, 1 << (index % 7), flags))?
        {
            block.set_name(found.id, (size % 2 == 0).then_some("soak"))?;
            live.push(found.id);
        }
        Ok(())
    }

    fn defragment(&mut self) -> vma_core::Result<()> {
        let effort =
            [Effort::Fast, Effort::Balanced, Effort::Full, Effort::Extensive][self.below(4)];
        let named = [&self.pools[0].1[..], &self.pools[1].1].concat();
        let options = DefragmentOptions::default().algorithm(effort).allocations(&named);
        self.moves += self.allocator.defragment(&options)?.moved.len();
        let block = &mut self.blocks[0].0;
        block.begin_defragmentation(&vma_core::PassOptions::default().algorithm(effort))?;
        while !block.begin_pass()?.is_empty() {
            block.end_pass()?;
        }
        self.moves += block.end_defragmentation()?.moved.len();
        Ok(())
    }

    /// Runs operations, frees everything, and returns the host memory that is still held.
    fn run(&mut self, operations: u64) -> vma_core::Result<isize> {
        for _ in 0..operations {
            match self.below(20_000) {
                0 => self.defragment()?,
                1..100 => self.allocator.set_frame_index(self.allocator.frame_index() + 1),
                100..6000 => self.use_block()?,
                _ => self.use_pool()?,
            }
        }
        self.allocator.validate()?;
        for (_, live) in &mut self.pools {
            live.drain(..).try_for_each(|id| self.allocator.free(id))?;
        }
        for (block, live) in &mut self.blocks {
            block.validate()?;
            live.drain(..).try_for_each(|id| block.free(id))?;
        }
        Ok(host_memory::held())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let argument = std::env::args().nth(1).map(|text| text.replace('_', "").parse::<u64>());
    let total = argument.transpose().map_err(|_| "OPERATIONS must be a whole number")?;
    let total = total.unwrap_or(100_000_000);
    let simulator = Simulator::new(Profile::preset("discrete")?)?;
    let mut soak = Soak::new(&simulator)?;
    let (warm, mut done) = (soak.run(WARM_UP)?, 0);
    println!("{:>14} {:>12} {:>12} {:>12}", "operations", "host bytes", "moves", "evictions");
    while done < total {
        let batch = total.div_ceil(REPORTS).min(total - done);
        let held = soak.run(batch)?;
        done += batch;
        println!("{done:>14} {held:>12} {:>12} {:>12}", soak.moves, soak.losses);
        if held > warm + SLACK {
            return Err(format!("host memory grew from {warm} to {held} bytes").into());
        }
    }
    match simulator.violations().first() {
        Some(violation) => Err(violation.as_str().into()),
        None => Ok(()),
    }
}
