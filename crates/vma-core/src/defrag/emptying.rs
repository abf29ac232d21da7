//! Empties a pool's sparsest blocks, a step at a time, while the program goes on using it.
//!
//! A chosen block is closed to new requests. What it holds goes to holes in the open ones, and what
//! finds none to one new block of the right size. It is released when the last old range is.

use std::cmp::Reverse;

use crate::allocator::{BlockId, Emptying, Stuck};
use crate::error::Result;
use crate::metadata::Slot;
use crate::policy::compaction::{BlockUse, Goal, is_sparse};
use crate::pool::{Block, Locked, Pool};
use crate::relocate::{Blocker, CompactionStep, PendingMove, Route};

/// A block that has not become empty this many calls after its last move is opened again.
const CLOSED_CALLS: u64 = 64;
/// A resource is recent for this many calls, or up to twice as many.
const RECENT_CALLS: u64 = 8;

fn block_id(pool: &Pool, key: u32) -> BlockId {
    (key, pool.blocks[key as usize].serial)
}

fn exists(pool: &Pool, (key, serial): BlockId) -> bool {
    pool.blocks.get(key as usize).is_some_and(|block| block.serial == serial)
}

fn free_bytes(pool: &Pool) -> u64 {
    pool.blocks.shared_bytes() - pool.metadata.bytes()
}

/// What a block's contents could go to: holes, and what the budget leaves for a new block.
fn room(pool: &Pool) -> u64 {
    free_bytes(pool).saturating_add(pool.blocks.heaps.budget_left(pool.memory_type()))
}

impl Emptying {
    pub fn has_moves(&self) -> bool {
        !self.queue.is_empty() || !self.left_over.is_empty()
    }

    /// Counts a call, forgets the blocks that have gone, and opens those that show no sign of going.
    pub fn review(&mut self, pool: &mut Pool, call: u64, live: u64) {
        if call.is_multiple_of(RECENT_CALLS) && call != self.last_call {
            self.serials = [pool.resources.last_serial(), self.serials[0]];
        }
        let has_moves = self.has_moves();
        let has_lasted = has_moves || is_sparse(free_bytes(pool), live);
        let before =
            if std::mem::replace(&mut self.last_call, call) + 1 == call { self.waited } else { 0 };
        self.waited = if has_lasted { before + 1 } else { 0 };
        self.closed.retain(|&(block, since)| {
            let is_overdue = !has_moves && call - since > CLOSED_CALLS;
            if exists(pool, block) && is_overdue {
                pool.metadata.set_open(block.0, true);
            }
            exists(pool, block) && !pool.metadata.is_open(block.0)
        });
    }

    /// Whether it is a recent one of a run of resources that are each replaced by a larger.
    fn will_be_outgrown(&self, pool: &Pool, slot: Slot) -> bool {
        let is_recent = |serial: u32| serial.wrapping_sub(self.serials[1]) as i32 > 0;
        pool.trend.is_growing(pool.node(slot).size)
            && pool.owner(slot).is_some_and(|it| is_recent(it.serial))
    }

    pub fn abandon(&mut self, pool: &mut Pool) {
        (self.queue, self.left_over) = Default::default();
        for (block, _) in self.closed.drain(..) {
            if exists(pool, block) {
                pool.metadata.set_open(block.0, true);
            }
        }
    }
}

impl CompactionStep<'_> {
    fn is_stuck(&self, pool: &Pool, key: u32, stuck: Stuck) -> bool {
        match stuck {
            Stuck::Blocker(id) => {
                pool.has(id)
                    && pool.node(id.slot).block == key
                    && self.live.blocker(pool, id.slot).is_some_and(|it| it != Blocker::Leaving)
            }
            Stuck::NoRoom { used, free } => {
                pool.metadata.ranges.used(key) > used - used / 8
                    && room(pool) < free.saturating_add(used / 4)
            }
        }
    }

    /// Chooses blocks to empty, and closes them.
    pub fn choose_blocks(&mut self, emptying: &mut Emptying, pool: &mut Pool, goal: Goal) {
        pool.metadata.count_use();
        emptying.stuck.retain(|&block, &mut stuck| {
            exists(pool, block) && self.is_stuck(pool, block.0, stuck)
        });
        loop {
            let (ranges, mut spare, mut blocks) = (&pool.metadata.ranges, 0, Vec::new());
            for key in ranges.blocks().filter(|&key| pool.metadata.is_open(key)) {
                let (size, may_empty) = (
                    pool.blocks[key as usize].size,
                    !emptying.stuck.contains_key(&block_id(pool, key)),
                );
                match ranges.used(key) {
                    0 => spare += size,
                    used => blocks.push(BlockUse { key, size, used, may_empty }),
                }
            }
            let most = pool.beyond_minimum().saturating_sub(emptying.closed.len());
            let mut chosen = goal.choose(&mut blocks, spare, most);
            // What becomes empty by itself may be about to be used again.
            let is_passing = |slot| pool.is_freed(slot) || emptying.will_be_outgrown(pool, slot);
            chosen.retain(|&key| goal.is_urgent || !pool.metadata.allocations(key).all(is_passing));
            let count = emptying.stuck.len();
            for &key in &chosen {
                if let Some(slot) = self.find_blocker(pool, key) {
                    emptying.stuck.insert(block_id(pool, key), Stuck::Blocker(pool.id_of(slot)));
                }
            }
            if emptying.stuck.len() > count {
                continue;
            }
            for key in chosen.into_iter().rev() {
                pool.metadata.set_open(key, false);
                emptying.closed.push((block_id(pool, key), self.call));
                let mut slots: Vec<_> = pool.metadata.allocations(key).collect();
                // The largest first, and among equals the lowest.
                slots.sort_by_key(|&slot| (pool.node(slot).size, Reverse(pool.node(slot).offset)));
                emptying.queue.extend(slots.into_iter().map(|slot| pool.id_of(slot)));
            }
            return;
        }
    }

    /// Something in a block that cannot move, and will not leave by itself.
    fn find_blocker(&mut self, pool: &Pool, key: u32) -> Option<Slot> {
        let mut image = None;
        for slot in pool.metadata.allocations(key) {
            match self.live.blocker(pool, slot) {
                None | Some(Blocker::Leaving) => {}
                Some(Blocker::Image) => image = image.or(Some(slot)),
                Some(_) => return Some(slot),
            }
        }
        image.inspect(|&slot| _ = self.blocking_image.get_or_insert_with(|| pool.describe(slot)))
    }

    /// Reserves the next moves out of a pool's closed blocks.
    pub fn empty_blocks(
        &mut self,
        emptying: &mut Emptying,
        mut pool: Locked,
        goal: Goal,
    ) -> Result<()> {
        let mut has_grown = false;
        loop {
            while let Some(&id) = emptying.queue.last() {
                let is_there = pool.has(id)
                    && pool.node(id.slot).is_placed()
                    && !pool.metadata.is_open(pool.node(id.slot).block);
                let size = if is_there { pool.metadata.size_of(id.slot) } else { 0 };
                if is_there && !self.allowance.allows(size) {
                    return Ok(());
                }
                emptying.queue.pop();
                match is_there.then(|| self.live.blocker(&pool, id.slot)) {
                    None | Some(Some(Blocker::Leaving)) => {}
                    Some(None) if pool.inspect_guard(id.slot)?.is_none() => {
                        match pool.reserve_anywhere(id.slot)? {
                            Some(slot) => self.add(
                                PendingMove::new(&pool, id.slot, pool.id_of(slot), Route::Device),
                                size,
                            ),
                            None => emptying.left_over.push(id),
                        }
                    }
                    Some(_) => self.give_up(emptying, &mut pool, id.slot),
                }
            }
            emptying.closed.iter_mut().for_each(|closed| closed.1 = self.call);
            emptying.left_over.retain(|&id| {
                pool.has(id)
                    && pool.node(id.slot).is_placed()
                    && !pool.metadata.is_open(pool.node(id.slot).block)
            });
            let Some(&last) = emptying.left_over.last() else { return Ok(()) };
            let has_block = !std::mem::replace(&mut has_grown, true)
                && self.add_block(emptying, &mut pool, goal)?;
            if !has_block {
                // The fullest of the blocks stays, and its holes may serve the others.
                self.give_up(emptying, &mut pool, last.slot);
            }
            emptying.queue.extend(emptying.left_over.drain(..).rev());
        }
    }

    /// Opens the block of an allocation that has to stay, and cancels this call's moves out of it.
    fn give_up(&mut self, emptying: &mut Emptying, pool: &mut Pool, slot: Slot) {
        let key = pool.node(slot).block;
        if pool.metadata.is_open(key) {
            return;
        }
        let is_from_block = |it: &mut PendingMove| {
            it.source.pool == pool.id
                && !it.changes_pool()
                && pool.node(it.source.slot).block == key
        };
        for pending in Vec::from_iter(self.live.moves.extract_if(.., is_from_block)) {
            pool.release(pending.destination.slot);
            pool.stay(pending.source.slot);
        }
        pool.metadata.set_open(key, true);
        let stuck = match self.live.blocker(pool, slot) {
            Some(_) => Stuck::Blocker(pool.id_of(slot)),
            None => Stuck::NoRoom { used: pool.metadata.ranges.used(key), free: room(pool) },
        };
        emptying.stuck.insert(block_id(pool, key), stuck);
    }

    /// Adds a block for what has found no hole, if that is worth it and within the budget.
    fn add_block(&mut self, emptying: &Emptying, pool: &mut Locked, goal: Goal) -> Result<bool> {
        let nodes = || emptying.left_over.iter().map(|id| pool.node(id.slot));
        let page = pool.metadata.ranges.page_mask();
        let bytes = nodes()
            .map(|node| node.size.next_multiple_of(node.alignment) + (node.alignment - 1).max(page))
            .sum();
        let largest = nodes().map(|node| node.size).max().unwrap_or(0);
        let mut keys: Vec<_> = nodes().map(|node| node.block).collect();
        keys.dedup();
        let freed: u64 = keys.iter().map(|&key| pool.blocks[key as usize].size).sum();
        let Some((_, size)) = goal.trade(freed, bytes, bytes) else { return Ok(false) };
        let (request, heaps) = (pool.memory_request(size), &self.live.allocator.0.heaps);
        match pool.while_growing(Some(0), || Block::allocate(heaps, &request, true, false)) {
            Ok(block) => {
                let zone = pool.zone_for(largest);
                pool.add_shared(block, zone);
                Ok(true)
            }
            Err(error) if error.is_device_lost() => Err(error),
            Err(_) => Ok(false),
        }
    }
}
