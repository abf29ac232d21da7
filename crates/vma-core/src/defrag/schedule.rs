//! Turns plans into passes for one pool or virtual block.
//!
//! A plan is only advice: each destination is reserved in the live metadata, and a move that no
//! longer works is dropped. A run always ends, because it has a bounded number of plans.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::mem::take;

use super::options::DefragmentationAlgorithm;
use super::plan::{History, Layout, Mobility, PlannedMove, Quota, Room, Shrinkage, Stage};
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

    /// Lets new requests into some blocks, or keeps them out.
    fn set_open(&mut self, _blocks: &[u32], _is_open: bool) {}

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
    /// Whether a refusal has kept a block that the last stage was to empty.
    is_spoilt: bool,
    queue: VecDeque<PlannedMove>,
    /// Whether a block was added for the present plan.
    has_added: bool,
    /// False once such a plan has been spoilt by a refusal.
    may_add: bool,
    /// Whether the present plan was free to move allocations again.
    may_move_again: bool,
    /// The blocks that the present plan empties, which are closed to new requests.
    closed: Vec<u32>,
    /// Those that it was to empty, but which a refusal has kept since the last pass began.
    kept: Vec<u32>,
    history: History,
    /// Whether an ignored move out of a block that is being emptied is offered a second time.
    pub offers_again: bool,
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
            is_spoilt: false,
            queue: VecDeque::new(),
            has_added: false,
            may_add: true,
            may_move_again: false,
            closed: Vec::new(),
            kept: Vec::new(),
            history: History::default(),
            offers_again: false,
        }
    }

    /// Begins again, in as many passes as it takes. What has settled stays so.
    pub fn restart(&mut self) {
        let (closed, history) = (take(&mut self.closed), take(&mut self.history));
        *self = Self { closed, history, ..Self::new(self.algorithm, false) };
        self.history.admit_newcomers();
    }

    /// Notes that an allocation has moved, given what it is called in its new place.
    pub fn accept(&mut self, slot: Slot, generation: u32) {
        self.history.note_moved(slot, generation);
    }

    /// The blocks that it has closed.
    pub fn closed(&self) -> &[u32] {
        &self.closed
    }

    /// Notes that a move has not come about, so that another round may do more.
    pub fn reconsider(&mut self) {
        self.repeat = true;
    }

    /// Notes that an allocation was offered and stays where it is, `by_caller` or for a fault.
    pub fn refuse(
        &mut self,
        metadata: &mut Metadata,
        slot: Slot,
        generation: u32,
        by_caller: bool,
    ) {
        self.reconsider();
        let block = metadata.ranges[slot].block;
        let closed = self.closed.iter().position(|&key| key == block);
        self.is_spoilt |= closed.is_some();
        let is_first = by_caller && self.history.note_ignored(slot, generation);
        if is_first && self.offers_again && closed.is_some() {
            return;
        }
        self.history.settle(slot, generation);
        if let Some(index) = closed {
            self.kept.push(self.closed.swap_remove(index));
            metadata.set_open(block, true);
        }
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
        // The later stages would arrange blocks that may yet be emptied.
        if take(&mut self.is_spoilt) && self.stage > 0 && self.round + 1 < ROUNDS {
            (self.stage, self.round) = (self.stage - 1, self.round + 1);
        }
        if self.stage == phases.get(self.phase)?.len() {
            (self.stage, self.round) = (0, self.round + 1);
            if !take(&mut self.repeat) || self.round == ROUNDS {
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
        // A wider hole comes about only if many moves are all made.
        if self.history.ignores_by_chance() && !matches!(stage, Stage::Evacuate(_)) {
            return Ok(());
        }
        let shrinking = may_add.then(|| site.shrinking()).flatten();
        let layout = site.inspect(|metadata, mobility| {
            loop {
                let moves_once = self.moves_once();
                let layout = Layout::capture(metadata, stage, shrinking, |slot| {
                    let id = (slot, metadata.ranges[slot].generation);
                    self.history.mobility(id, moves_once, || mobility(slot))
                });
                // It may have met the first newcomer.
                if moves_once == self.moves_once() {
                    break layout;
                }
            }
        })?;
        self.history.has_planned |= layout.is_some();
        let (mut plan, better) =
            layout.map(|layout| layout.plan(stage, site.quota())).unwrap_or_default();
        self.has_added = false;
        if let Some(better) = better
            && let Some(block) = site.add_block(&better)?
        {
            // One block may not have been enough.
            (plan, self.has_added, self.repeat) = (better.into_plan(block), true, true);
        }
        self.may_move_again = !self.moves_once();
        if self.history.trial_size().is_some() && !self.has_added {
            plan.moves.sort_by_key(|step| !self.history.has_moved(step.slot, step.generation));
        }
        site.set_open(&plan.emptied, false);
        self.closed.extend(plan.emptied);
        self.queue = plan.moves.into();
        Ok(())
    }

    fn moves_once(&self) -> bool {
        self.algorithm.moves_once() || !self.history.is_steady()
    }

    /// Drops the moves that the last pass has shown to be of no use.
    fn drop_vain_moves(&mut self, site: &mut impl Site) -> Result<()> {
        if self.may_move_again && self.moves_once() && !self.has_added {
            self.queue.clear();
        }
        let mut kept = take(&mut self.kept);
        if kept.is_empty() {
            return Ok(());
        }
        kept.sort_unstable();
        site.inspect(|metadata, _| {
            self.queue
                .retain(|planned| kept.binary_search(&metadata.ranges[planned.slot].block).is_err())
        })
    }

    /// Reserves the moves of one pass. It reserves none only when the pass is full or all is done.
    /// Says whether the pass is full.
    pub fn fill(&mut self, site: &mut impl Site) -> Result<bool> {
        self.drop_vain_moves(site)?;
        let (mut reserved, mut repeated, mut waiting) = (0, 0, Vec::new());
        let trial_size = self.history.trial_size();
        let outcome = loop {
            let Some(planned) = self.queue.pop_front() else {
                // The next plan must see where this one's moves have ended up.
                if reserved > 0 && !self.single_pass {
                    break Ok(false);
                }
                // Nothing in flight will free the places that these wait for.
                self.repeat |= !waiting.is_empty();
                waiting.clear();
                if reserved == 0 {
                    site.set_open(&take(&mut self.closed), true);
                }
                match self.next_stage() {
                    Some(stage) => self.plan(stage, site, self.may_add && reserved == 0)?,
                    None => break Ok(false),
                }
                continue;
            };
            let is_on_trial =
                trial_size.is_some() && self.history.has_moved(planned.slot, planned.generation);
            if is_on_trial && trial_size == Some(repeated) {
                self.queue.push_front(planned);
                break Ok(false);
            }
            match site.attempt(&planned) {
                Ok(Attempt::Reserved) => {
                    reserved += 1;
                    repeated += usize::from(is_on_trial);
                    self.repeat |= !self.algorithm.moves_once();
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
