//! `VmaDefragmentationContext` and its passes.

use std::collections::HashMap;
use std::ffi::c_void;
use std::ptr::NonNull;

use ash::vk::{self, Result as Code};
use vma_core::vma_compat::Key;
use vma_core::{
    Defragmentation, DefragmentationAlgorithm as Algorithm, MoveOperation, PassOptions,
};

use crate::allocator::{Allocator, call};
use crate::outcome::{Failure, MISUSE, Out, Result, array, given, preset};

/// `VmaDefragmentationInfo`. Version 3.0 ends before `stop`, so it is read member by member.
#[repr(C)]
struct Info {
    flags: u32,
    pool: Option<Key>,
    max_bytes: u64,
    max_allocations: u32,
    stop: Stop,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Stop(Option<extern "system" fn(*mut c_void) -> vk::Bool32>, *mut c_void);

/// `VmaDefragmentationMove`.
#[repr(C)]
struct Move {
    operation: u32,
    source: Option<Key>,
    destination: Option<Key>,
}

/// `VmaDefragmentationPassMoveInfo`.
#[repr(C)]
struct Pass {
    count: u32,
    moves: *mut Move,
}

/// `VmaDefragmentationStats`.
#[derive(Default)]
#[repr(C)]
struct Totals {
    bytes_moved: u64,
    bytes_freed: u64,
    allocations_moved: u32,
    blocks_freed: u32,
}

struct Context {
    run: Defragmentation,
    stop: Stop,
    /// Those of the open pass, which the program writes to.
    moves: Vec<Move>,
    /// The index at which each source was offered. The program may sort the moves.
    offered: HashMap<Option<Key>, usize>,
    /// One that moves twice counts twice, as its bytes do.
    allocations_moved: u32,
}

impl Context {
    fn new(allocator: &Allocator, info: NonNull<Info>) -> Result<Self> {
        let info = info.as_ptr();
        // SAFETY: the caller's promise, and each member that is read is in the header.
        let (flags, pool, max_bytes, max_allocations, stop) = unsafe {
            let stop = allocator.has_break_callback.then(|| (*info).stop);
            ((*info).flags, (*info).pool, (*info).max_bytes, (*info).max_allocations, stop)
        };
        let mut options = PassOptions::default().algorithm(match flags & 0xf {
            0x1 => Algorithm::Fast,
            0x0 | 0x2 => Algorithm::Balanced,
            0x4 => Algorithm::Full,
            0x8 => Algorithm::Extensive,
            _ => return Err(Failure::misuse("give at most one ALGORITHM flag")),
        });
        options.max_bytes_per_pass = Some(max_bytes).filter(|&most| most > 0);
        options.max_allocations_per_pass = Some(max_allocations.into()).filter(|&most| most > 0);
        let pool = pool.map(|pool| allocator.vma.pool(pool)).transpose()?;
        let run = allocator.core().begin_defragmentation(pool, &options);
        let mut run = run.map_err(Failure::unless_unsupported)?;
        // VMA does, so its programs ignore what is busy for a frame.
        run.offer_ignored_again(true);
        Ok(Self {
            run,
            stop: stop.unwrap_or(Stop(None, std::ptr::null_mut())),
            moves: Vec::new(),
            offered: HashMap::new(),
            allocations_moved: 0,
        })
    }

    fn begin_pass(&mut self) -> Result<Pass> {
        let Stop(callback, data) = self.stop;
        let stop = || callback.is_some_and(|callback| callback(data) != vk::FALSE);
        let moves = self.run.begin_pass_until(stop)?.into_iter().map(|planned| Move {
            operation: 0,
            source: Key::of(planned.source.id),
            destination: Key::of(planned.destination.id),
        });
        self.moves = moves.collect();
        self.offered = self.moves.iter().map(|planned| planned.source).zip(0..).collect();
        if self.moves.iter().any(|planned| planned.destination.is_none()) {
            self.moves.clear();
            self.run.cancel_pass();
            return Err(Failure::answer(Code::ERROR_TOO_MANY_OBJECTS));
        }
        let moves =
            if self.moves.is_empty() { std::ptr::null_mut() } else { self.moves.as_mut_ptr() };
        Ok(Pass { count: self.moves.len() as u32, moves })
    }

    fn end_pass(&mut self, pass: &Pass) -> Result {
        if pass.count as usize != self.moves.len() {
            return Err(Failure::misuse("moveCount is not that of the open pass"));
        }
        // SAFETY: the caller's promise. They may be the program's copy of ours.
        let answers = given(unsafe { array(pass.moves, self.moves.len()) })?;
        let (mut copies, mut unanswered) = (0, self.offered.clone());
        for answer in answers {
            let index = unanswered.remove(&answer.source);
            let index =
                index.ok_or_else(|| Failure::misuse("pMoves are not those of the open pass"))?;
            let operation = match answer.operation {
                0 => MoveOperation::Copy,
                1 => MoveOperation::Ignore,
                2 => MoveOperation::Destroy,
                _ => return Err(Failure::misuse("a move's operation is unknown")),
            };
            copies += u32::from(operation == MoveOperation::Copy);
            self.run.set_operation(index, operation)?;
        }
        self.run.end_pass()?;
        self.moves.clear();
        self.allocations_moved = self.allocations_moved.saturating_add(copies);
        Ok(())
    }
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaBeginDefragmentation(
    allocator: Option<&Allocator>,
    info: Option<NonNull<Info>>,
    out: Out<Option<NonNull<Context>>>,
) -> Code {
    call(allocator, "vmaBeginDefragmentation", MISUSE, |allocator| {
        let (out, info) = (preset(out, None)?, given(info)?);
        *out = Some(allocator.host.create(|_| Context::new(allocator, info))?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaBeginDefragmentationPass(
    allocator: Option<&Allocator>,
    context: Option<&mut Context>,
    out: Out<Pass>,
) -> Code {
    call(allocator, "vmaBeginDefragmentationPass", MISUSE, |_| {
        let out = preset(out, Pass { count: 0, moves: std::ptr::null_mut() })?;
        *out = given(context)?.begin_pass()?;
        if out.count == 0 { Ok(()) } else { Err(Failure::answer(Code::INCOMPLETE)) }
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaEndDefragmentationPass(
    allocator: Option<&Allocator>,
    context: Option<&mut Context>,
    pass: Option<&Pass>,
) -> Code {
    call(allocator, "vmaEndDefragmentationPass", MISUSE, |_| {
        let (context, pass) = (given(context)?, given(pass)?);
        if context.moves.is_empty() {
            return Ok(());
        }
        // Only beginning the next pass can tell whether anything is left.
        context.end_pass(pass)?;
        Err(Failure::answer(Code::INCOMPLETE))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaEndDefragmentation(
    allocator: Option<&Allocator>,
    context: Option<NonNull<Context>>,
    out: Out<Totals>,
) -> Code {
    call(allocator, "vmaEndDefragmentation", MISUSE, |allocator| {
        let (out, mut address) = (preset(out, Totals::default()).ok(), given(context)?);
        // SAFETY: the caller's promise.
        let context = unsafe { address.as_mut() };
        let was_open = !context.moves.is_empty();
        context.run.cancel_pass();
        if let Some(out) = out {
            let result = context.run.result();
            *out = Totals {
                bytes_moved: result.bytes_moved,
                bytes_freed: result.bytes_freed,
                allocations_moved: context.allocations_moved,
                blocks_freed: result.blocks_freed as u32,
            };
        }
        // SAFETY: as above.
        unsafe { allocator.host.destroy(address) };
        if was_open {
            Err(Failure::misuse("a pass was open; its moves are ignored"))
        } else {
            Ok(())
        }
    })
}
