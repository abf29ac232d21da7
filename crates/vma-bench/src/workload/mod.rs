//! Workloads: lists of operations, made ready so that replaying them needs no look-up.
//!
//! An allocation is named by a slot. Slots are reused, so there are as many as are ever live.

pub mod cliffs;
pub mod generate;
mod parse;
mod source;

pub use source::Source;

/// The workloads that means are taken over: three synthetic ones, then the traces.
pub const BASELINE: [&str; 10] = [
    "small-10k",
    "scene-5k",
    "scene-50k",
    "resnet50",
    "tiny_bert",
    "bert_base",
    "pangu_2.6B",
    "pangu_13B",
    "pytorch_small",
    "pytorch_large",
];

pub const TRACES: &[&str] = BASELINE.split_at(3).1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Action {
    Allocate,
    Free,
    /// A request for which there is no room.
    Refuse,
    /// A frame starts. Its index is in `size`, and it does not count as an operation.
    Frame,
}

/// What a request asks for besides its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Hint {
    None,
    Upper,
    MinOffset,
    /// May evict others, and may be evicted.
    Evict,
    /// Memory that the host writes.
    Upload,
    /// Memory that the host reads.
    Readback,
}

/// One operation, in 16 bytes. A free repeats the request that it ends. `replay.c` reads it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Op {
    pub size: u64,
    pub slot: u32,
    pub alignment_log2: u8,
    /// An optimal-tiling image, not a buffer.
    pub image: bool,
    pub hint: Hint,
    pub action: Action,
}

impl Op {
    pub fn buffer(size: u64, alignment: u64) -> Self {
        let alignment_log2 = alignment.ilog2() as u8;
        let (hint, action) = (Hint::None, Action::Allocate);
        Self { size, slot: 0, alignment_log2, image: false, hint, action }
    }

    pub fn image(size: u64, alignment: u64) -> Self {
        Self { image: true, ..Self::buffer(size, alignment) }
    }

    pub fn hint(self, hint: Hint) -> Self {
        Self { hint, ..self }
    }

    #[inline(always)]
    pub fn alignment(&self) -> u64 {
        1 << self.alignment_log2
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Workload {
    pub ops: Vec<Op>,
    /// How many operations only prepare the state, outside the timing.
    pub untimed: usize,
    pub peak_bytes: u64,
    pub live_bytes: u64,
    frames: u64,
    /// The latest request in each slot.
    requests: Vec<Op>,
    vacant: Vec<u32>,
}

impl Workload {
    /// Adds an allocation, and returns its slot.
    pub fn allocate(&mut self, mut op: Op) -> u32 {
        op.slot = self.vacant.pop().unwrap_or_else(|| {
            self.requests.push(op);
            self.requests.len() as u32 - 1
        });
        self.requests[op.slot as usize] = op;
        self.ops.push(op);
        self.live_bytes += op.size;
        self.peak_bytes = self.peak_bytes.max(self.live_bytes);
        op.slot
    }

    pub fn free(&mut self, slot: u32) {
        let op = self.requests[slot as usize];
        self.ops.push(Op { action: Action::Free, ..op });
        self.live_bytes -= op.size;
        self.vacant.push(slot);
    }

    pub fn refuse(&mut self, op: Op) {
        self.ops.push(Op { action: Action::Refuse, ..op });
    }

    pub fn start_frame(&mut self) {
        self.frames += 1;
        self.ops.push(Op { action: Action::Frame, ..Op::buffer(self.frames, 1) });
    }

    pub fn start_timing(&mut self) {
        self.untimed = self.ops.len();
    }

    pub fn timed(&self) -> &[Op] {
        &self.ops[self.untimed..]
    }

    /// How many operations are timed.
    pub fn operations(&self) -> usize {
        self.timed().iter().filter(|op| op.action != Action::Frame).count()
    }

    /// The live bytes after each allocation and each free.
    pub fn live_series(&self) -> Vec<u64> {
        let mut live = 0;
        let after = |op: &Op| {
            match op.action {
                Action::Allocate => live += op.size,
                Action::Free => live -= op.size,
                Action::Refuse | Action::Frame => return None,
            }
            Some(live)
        };
        self.ops.iter().filter_map(after).collect()
    }

    /// The most allocations live at once.
    pub fn slots(&self) -> usize {
        self.requests.len()
    }

    pub fn request(&self, slot: usize) -> &Op {
        &self.requests[slot]
    }

    /// The same order of operations, with every request changed.
    pub fn try_map<E>(&self, mut change: impl FnMut(Op) -> Result<Op, E>) -> Result<Self, E> {
        let mut changed = Self { untimed: self.untimed, ..Self::default() };
        for &op in &self.ops {
            match op.action {
                Action::Allocate => _ = changed.allocate(change(op)?),
                Action::Free => changed.free(op.slot),
                Action::Refuse => changed.refuse(change(op)?),
                Action::Frame => changed.start_frame(),
            }
        }
        Ok(changed)
    }
}
