//! The three levels of defragmentation in a pool's model.

use std::collections::HashSet;

use vma_core::{
    Algorithm, AllocationId, DefragmentOptions, DefragmentationResult, Error, MoveOperation,
};

use super::commands::submit;
use super::operation::{Answer, Level, Operation, Plan};
use super::pool::Run;

impl Run<'_> {
    pub fn defragment(&mut self, plan: Plan) {
        if self.setup.algorithm() != Algorithm::Tlsf {
            let refused = self.allocator.begin_defragmentation(self.pool, &Default::default());
            return assert!(matches!(refused, Err(Error::InvalidArgument(_))));
        }
        let result = match plan.level {
            Level::Passes => self.copy_by_hand(plan),
            Level::Copied | Level::Recorded => self.have_copied(plan),
        };
        assert!(!result.moved.iter().any(|&id| self.is_pinned(id)), "a view did not pin");
        self.tally.moves += result.moved.len();
        self.check_contents();
    }

    fn index_of(&self, id: AllocationId) -> usize {
        self.live.iter().position(|entry| entry.id == id).expect("a move of nothing")
    }

    fn have_copied(&mut self, plan: Plan) -> DefragmentationResult {
        let pools = Vec::from_iter(self.pool);
        let named: Vec<_> = self.live.iter().skip(1).map(|entry| entry.id).collect();
        let mut options = DefragmentOptions::default()
            .algorithm(plan.effort)
            .prefer_device_copies(plan.on_device);
        options =
            if pools.is_empty() { options.allocations(&named) } else { options.pools(&pools) };
        (options.max_allocations, options.max_bytes) =
            (plan.max_moves, plan.max_bytes(self.setup.block_size));
        let reserved = |run: &Self| run.objects().tested().map(|(_, size)| size).sum::<u64>();
        let before = reserved(self);
        let result = if matches!(plan.level, Level::Recorded) && self.can_copy() {
            // SAFETY: the command buffer is recording, and has finished before `finish`.
            let record =
                |commands| unsafe { self.allocator.record_defragmentation(commands, &options) };
            submit(self.allocator.device(), record).unwrap().unwrap().finish().unwrap()
        } else {
            self.allocator.defragment(&options).unwrap()
        };
        assert!(result.bytes_moved <= options.max_bytes.unwrap_or(u64::MAX));
        assert!(result.moved.len() as u64 <= plan.max_moves.unwrap_or(u64::MAX));
        assert!(result.complete || options.max_bytes.is_some() || plan.max_moves.is_some());
        assert!(pools.is_empty() || result.bytes_freed == before - reserved(self));
        let mut bytes = 0;
        for &id in &result.moved {
            assert!(!pools.is_empty() || named.contains(&id), "{id:?} was not named");
            let (index, place) =
                (self.index_of(id), self.allocator.allocation_info(id).unwrap().allocation);
            (self.live[index].memory, self.live[index].extent.offset) =
                (place.memory, place.offset);
            bytes += place.size;
        }
        assert!(bytes == result.bytes_moved || bytes < result.bytes_moved && !plan.moves_once());
        result
    }

    fn copy_by_hand(&mut self, plan: Plan) -> DefragmentationResult {
        let options = plan.pass_options(self.setup.block_size);
        let mut run = self.allocator.begin_defragmentation(self.pool, &options).unwrap();
        let (mut settled, mut turn) = (HashSet::new(), 0);
        let most_turns = 64 * (self.live.len() + 1);
        loop {
            let moves = run.begin_pass().unwrap();
            if moves.is_empty() {
                return run.result();
            }
            let bytes: u64 = moves.iter().map(|step| step.source.size).sum();
            assert!(bytes <= options.max_bytes_per_pass.unwrap_or(u64::MAX));
            assert!(moves.len() as u64 <= plan.max_moves.unwrap_or(u64::MAX));
            let mut answers = Vec::new();
            for (index, step) in moves.iter().enumerate() {
                let (source, answer) =
                    (self.live[self.index_of(step.source.id)], plan.answer(turn));
                turn += 1;
                assert!(turn < most_turns, "the run does not end");
                assert!(!settled.contains(&source.id), "offered again: {step:?}");
                let mut moved = source;
                (moved.memory, moved.extent.offset) =
                    (step.destination.memory, step.destination.offset);
                self.held.push(moved);
                self.store(step.destination.id, &moved);
                match answer {
                    Answer::Set(operation) => run.set_operation(index, operation).unwrap(),
                    Answer::FreeSource => {
                        self.free(self.index_of(source.id));
                        self.held.push(source);
                    }
                }
                answers.push((moved, answer));
            }
            if plan.intrudes
                && turn < 16
                && let Operation::Allocate(ask) =
                    [0, 0, 60, 37, 80, 3, turn as u8, 1, 0, 0, 0, 0].into()
            {
                self.allocate(ask);
            }
            self.check();
            run.end_pass().unwrap();
            self.held.clear();
            for (moved, answer) in answers {
                let Answer::Set(operation) = answer else { continue };
                let index = self.index_of(moved.id);
                if operation == MoveOperation::Ignore || plan.moves_once() {
                    settled.insert(moved.id);
                }
                if operation == MoveOperation::Copy {
                    self.live[index] = moved;
                } else if operation == MoveOperation::Destroy {
                    self.live.remove(index);
                }
            }
        }
    }
}
