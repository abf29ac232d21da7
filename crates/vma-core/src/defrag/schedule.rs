//! Turns plans into passes for one pool or virtual block.
//!
//! A plan is only advice: each destination is reserved in the live metadata, and a move that no
//! longer works is dropped. A run always ends, because it has a bounded number of plans.

#![forbid(unsafe_code)]

use std::collections::VecDeque;

use super::options::DefragmentationAlgorithm;
use super::plan::{Layout, Mobility, PlannedMove, Quota, Room, Shrinkage, Stage};
use crate::error::Result;
use crate::metadata::{Metadata, Slot};
use crate::policy::growth::Shrinking;

/// How often a group of stages is repeated at most.
const ROUNDS: usize = 8;
/// A pass ends once this many more moves are waiting than twice what it has.
const MAX_WAITING: usize = 64;

pub(crate) enum Attempt {
    Reserved,
    /// The destination is occupied.
    Blocked,
    /// The pass can take no more.
    PassFull,
    /// The source is gone, or cannot move after all.
    Dropped,
}

/// The live metadata and what its owner does with moves.
pub(crate) trait Site {
    /// Shows `look` the metadata and which of its allocations can move.
    fn inspect<R>(
        &mut self,
        look: impl FnOnce(&Metadata, &mut dyn FnMut(Slot) -> Mobility) -> R,
    ) -> Result<R>;

    fn attempt(&mut self, planned: &PlannedMove) -> Result<Attempt>;

    /// What is left of the whole run's limits.
    fn quota(&self) -> Quota {
        Quota::UNLIMITED
    }

    /// The rules for a new block, if it may have one.
    fn shrinking(&self) -> Option<Shrinking> {
        None
    }

    /// Adds the block that a plan needs and gives its key, unless the plan could not be carried
    /// out to its end or there is no such block to be had.
    fn add_block(&mut self, _plan: &Shrinkage) -> Result<Option<u32>> {
        Ok(None)
    }
}

#[derive(Debug)]
pub(crate) struct Schedule {
    algorithm: DefragmentationAlgorithm,
    /// Whether all moves must go into one pass, and so none may wait for another.
    single_pass: bool,
    phase: usize,
    stage: usize,
    round: usize,
    /// Whether another round of this phase could do more.
    repeat: bool,
    queue: VecDeque<PlannedMove>,
    /// Whether a block was added for the present plan.
    has_added: bool,
    /// False once such a plan has been spoilt by a refusal.
    may_add: bool,
    /// By slot, the generation of an allocation that is not to be offered again.
    settled: Vec<Option<u32>>,
}

impl Schedule {
    pub fn new(algorithm: DefragmentationAlgorithm, single_pass: bool) -> Self {
        Self {
            algorithm,
            single_pass,
            phase: 0,
            stage: 0,
            round: 0,
            repeat: false,
            queue: VecDeque::new(),
            has_added: false,
            may_add: true,
            settled: Vec::new(),
        }
    }

    /// Begins again, in as many passes as it takes. What has settled stays so.
    pub fn restart(&mut self) {
        *self =
            Self { settled: std::mem::take(&mut self.settled), ..Self::new(self.algorithm, false) };
    }

    /// Notes that an allocation is not to be offered again.
    pub fn settle(&mut self, slot: Slot, generation: u32) {
        if self.settled.len() <= slot as usize {
            self.settled.resize(slot as usize + 1, None);
        }
        self.settled[slot as usize] = Some(generation);
    }

    /// Notes that a move has not come about, so that another round may do more.
    pub fn reconsider(&mut self) {
        self.repeat = true;
    }

    /// Notes that an allocation was offered and stays where it is.
    pub fn refuse(&mut self, slot: Slot, generation: u32) {
        self.settle(slot, generation);
        self.reconsider();
        // The rest would fill the new block in vain.
        if self.has_added {
            self.queue.clear();
            self.may_add = false;
        }
    }

    /// Whether it has taken a new block, and has moves left to make before that pays.
    pub fn is_shrinking(&self) -> bool {
        self.has_added && !self.queue.is_empty()
    }

    fn next_stage(&mut self) -> Option<Stage> {
        // A further plan would take the blocks that are being emptied for blocks that stay.
        if self.single_pass && self.has_added {
            return None;
        }
        let phases = self.algorithm.phases();
        if self.stage == phases.get(self.phase)?.len() {
            (self.stage, self.round) = (0, self.round + 1);
            if !std::mem::take(&mut self.repeat) || self.round == ROUNDS {
                (self.phase, self.round) = (self.phase + 1, 0);
            }
        }
        let stage = phases.get(self.phase)?[self.stage];
        self.stage += 1;
        Some(match stage {
            Stage::Evacuate(_) if self.single_pass => Stage::Evacuate(Room::None),
            stage => stage,
        })
    }

    fn plan(&mut self, stage: Stage, site: &mut impl Site, may_add: bool) -> Result<()> {
        let shrinking = may_add.then(|| site.shrinking()).flatten();
        let layout = site.inspect(|metadata, mobility| {
            Layout::capture(metadata, stage, shrinking, |slot| {
                match self.settled.get(slot as usize) {
                    Some(&Some(generation)) if generation == metadata.ranges[slot].generation => {
                        Mobility::Fixed
                    }
                    _ => mobility(slot),
                }
            })
        })?;
        let (mut moves, better) =
            layout.map(|layout| layout.plan(stage, site.quota())).unwrap_or_default();
        self.has_added = false;
        if let Some(better) = better
            && let Some(block) = site.add_block(&better)?
        {
            // One block may not have been enough.
            (moves, self.has_added, self.repeat) = (better.into_moves(block), true, true);
        }
        self.queue = moves.into();
        Ok(())
    }

    /// Reserves the moves of one pass. It reserves none only when the pass is full or all is done.
    /// Says whether the pass is full.
    pub fn fill(&mut self, site: &mut impl Site) -> Result<bool> {
        let (mut reserved, mut waiting) = (0, Vec::new());
        let outcome = loop {
            let Some(planned) = self.queue.pop_front() else {
                // The next plan must see where this one's moves have ended up.
                if reserved > 0 && !self.single_pass {
                    break Ok(false);
                }
                // Nothing in flight will free the places that these wait for.
                self.repeat |= !waiting.is_empty();
                waiting.clear();
                match self.next_stage() {
                    Some(stage) => self.plan(stage, site, self.may_add && reserved == 0)?,
                    None => break Ok(false),
                }
                continue;
            };
            match site.attempt(&planned) {
                Ok(Attempt::Reserved) => {
                    reserved += 1;
                    match self.algorithm.moves_once() {
                        true => self.settle(planned.slot, planned.generation),
                        false => self.repeat = true,
                    }
                }
                Ok(Attempt::Blocked) => {
                    waiting.push(planned);
                    if reserved > 0
                        && !self.single_pass
                        && waiting.len() > MAX_WAITING + 2 * reserved
                    {
                        break Ok(false);
                    }
                }
                Ok(Attempt::Dropped) => {}
                outcome => {
                    self.queue.push_front(planned);
                    break outcome.map(|_| true);
                }
            }
        };
        waiting.into_iter().rev().for_each(|planned| self.queue.push_front(planned));
        outcome
    }
}
