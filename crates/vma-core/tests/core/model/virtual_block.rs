//! A virtual block beside its model.

use std::collections::HashSet;

use vma_core::{
    Algorithm, AllocationFlags as Flags, Error, MoveOperation, ResourceKind, VirtualBlock,
    VirtualBlockOptions, VirtualId,
};

use super::operation::{Answer, Operation, Plan};
use super::space::{Extent, Space, check_statistics};

pub const SIZES: [u64; 6] = [700, 4096, (1 << 20) + 1023, 1 << 40, (1 << 63) + 1, u64::MAX];

pub struct Run {
    block: VirtualBlock,
    empty: Space,
    live: Vec<(VirtualId, Extent)>,
    /// Places that an open pass holds.
    held: Vec<Extent>,
    /// Allocations that defragmentation has moved.
    pub moves: usize,
}

impl Run {
    pub fn new(size: u64, algorithm: Algorithm, margin: u64) -> Self {
        let options = VirtualBlockOptions::default().algorithm(algorithm).debug_margin(margin);
        Self {
            block: VirtualBlock::new(size, &options).unwrap(),
            empty: Space { algorithm, granularity: 1, margin, size, extents: Vec::new() },
            live: Vec::new(),
            held: Vec::new(),
            moves: 0,
        }
    }

    fn space(&self) -> Space {
        let extents = self.live.iter().map(|entry| entry.1).chain(self.held.iter().copied());
        self.empty.clone().holding(extents)
    }

    pub fn check(&self) {
        let space = self.space();
        space.check();
        check_statistics(&[space], self.block.statistics());
        for &(id, extent) in &self.live {
            let found = self.block.allocation(id).unwrap();
            assert_eq!((found.offset, found.size), (extent.offset, extent.size));
        }
    }

    pub fn allocate(&mut self, size: u64, alignment: u64, flags: Flags) {
        let wanted = Extent { offset: 0, size, alignment, kind: ResourceKind::Buffer };
        match self.block.allocate(size, alignment, flags) {
            Ok(found) => {
                if flags == Flags::STRATEGY_MIN_OFFSET && self.empty.algorithm == Algorithm::Tlsf {
                    assert_eq!(Some(found.offset), self.space().lowest(wanted));
                }
                self.live.push((found.id, Extent { offset: found.offset, ..wanted }));
            }
            Err(Error::OutOfDeviceMemory(_)) => {
                assert!(!self.space().must_take(wanted), "{wanted:?} fits but was refused")
            }
            // A ring that has wrapped has no upper stack.
            Err(Error::State(_)) if flags == Flags::UPPER_ADDRESS => assert!(self.live.len() > 1),
            Err(error) => panic!("{error}"),
        }
    }

    pub fn free(&mut self, index: usize) {
        if let Some(index) = index.checked_rem(self.live.len()) {
            let (id, _) = self.live.remove(index);
            self.block.free(id).unwrap();
            assert!(matches!(self.block.free(id), Err(Error::State(_))));
        }
    }

    fn index_of(&self, id: VirtualId) -> usize {
        self.live.iter().position(|entry| entry.0 == id).expect("a move of nothing")
    }

    fn defragment(&mut self, plan: Plan) {
        let options = plan.pass_options(self.empty.size);
        let begun = self.block.begin_defragmentation(&options);
        if self.empty.algorithm != Algorithm::Tlsf {
            return assert!(matches!(begun, Err(Error::InvalidArgument(_))));
        }
        let (mut settled, mut moved, mut turn) = (HashSet::new(), HashSet::new(), 0);
        let most_turns = 64 * (self.live.len() + 1);
        loop {
            let moves = self.block.begin_pass().unwrap();
            if moves.is_empty() {
                break;
            }
            let bytes: u64 = moves.iter().map(|step| step.source.size).sum();
            assert!(bytes <= options.max_bytes_per_pass.unwrap_or(u64::MAX));
            assert!(moves.len() as u64 <= plan.max_moves.unwrap_or(u64::MAX));
            let mut answers = Vec::new();
            for (index, step) in moves.iter().enumerate() {
                let (id, answer) = (step.source.id, plan.answer(turn));
                turn += 1;
                assert!(turn < most_turns, "the run does not end");
                assert!(!settled.contains(&id), "offered again: {step:?}");
                let source = self.live[self.index_of(id)].1;
                self.held.push(Extent { offset: step.destination.offset, ..source });
                match answer {
                    Answer::Set(operation) => self.block.set_operation(index, operation).unwrap(),
                    Answer::FreeSource => {
                        self.free(self.index_of(id));
                        self.held.push(source);
                    }
                }
                answers.push((id, step.destination.offset, answer));
            }
            if plan.intrudes && turn < 16 {
                self.allocate(self.empty.size / 50, 1, Flags::STRATEGY_MIN_OFFSET);
            }
            self.check();
            self.block.end_pass().unwrap();
            self.held.clear();
            for (id, offset, answer) in answers {
                let Answer::Set(operation) = answer else { continue };
                let index = self.index_of(id);
                if operation == MoveOperation::Ignore || plan.moves_once() {
                    settled.insert(id);
                }
                if operation == MoveOperation::Copy {
                    self.live[index].1.offset = offset;
                    moved.insert(id);
                } else if operation == MoveOperation::Destroy {
                    self.live.remove(index);
                }
            }
        }
        let result = self.block.end_defragmentation().unwrap();
        assert_eq!(result.moved.len(), moved.len());
        assert_eq!(HashSet::from_iter(result.moved), moved);
        assert!(result.complete || options.max_bytes_per_pass.is_some());
        self.moves += moved.len();
    }

    fn apply(&mut self, operation: Operation) {
        let (size, algorithm) = (self.empty.size, self.empty.algorithm);
        match operation {
            Operation::Allocate(ask) => self.allocate(
                ask.size(size),
                ask.alignment(size, algorithm == Algorithm::Tlsf),
                ask.flags(algorithm == Algorithm::Linear),
            ),
            Operation::Free(index) | Operation::Rewrite(index) => self.free(index),
            Operation::FreeNewest => self.free(self.live.len().saturating_sub(1)),
            Operation::Thin(step) => {
                (0..self.live.len()).step_by(step).rev().for_each(|index| self.free(index))
            }
            Operation::Touch(index) | Operation::Pin(index) => {
                if let Some(&(id, _)) = self.live.get(index % self.live.len().max(1)) {
                    self.block.set_user_data(id, index as u64).unwrap();
                    assert_eq!(self.block.user_data(id), Ok(index as u64));
                }
            }
            Operation::Advance(by) => {
                let larger = size.saturating_add(size / 8192 * u64::from(by) + 1);
                assert_eq!(self.block.grow(larger).is_ok(), algorithm == Algorithm::Tlsf);
                self.empty.size = if algorithm == Algorithm::Tlsf { larger } else { size };
            }
            Operation::Defragment(plan) => self.defragment(plan),
        }
    }

    /// Applies the operations, then frees what is left.
    pub fn play(&mut self, operations: &[Operation]) {
        for (index, &operation) in operations.iter().enumerate() {
            self.apply(operation);
            self.check();
            if index % 16 == 0 {
                self.block.validate().unwrap();
            }
        }
        self.block.validate().unwrap();
        (0..self.live.len()).for_each(|index| self.free(index * 7));
        self.check();
        self.block.validate().unwrap();
        let whole = match self.empty.algorithm {
            Algorithm::Buddy => 1 << self.empty.size.ilog2(),
            _ => self.empty.size,
        };
        self.block.allocate(whole - self.empty.margin, 1, Flags::empty()).unwrap();
    }
}
