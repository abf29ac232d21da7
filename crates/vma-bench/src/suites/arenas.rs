//! The `arenas` suite: a slice beside a buffer of VMA's on lavapipe and beside a bare offset
//! allocator, and a per-frame slice beside a bump pointer.

use std::hint::black_box;

use anyhow::Result;
use ash::vk::BufferUsageFlags;
use parking_lot::Mutex;
use vma_core::{ArenaInfo, Device, OpenOptions};
use vma_sim::Simulator;

use crate::contest::{Contest, entrant};
use crate::driver::{Driver, type_for_each_access};
use crate::replay::measured;
use crate::report::{Key, OURS, VMA, median};
use crate::subjects::resources::as_required;
use crate::subjects::vma::Vma;
use crate::subjects::{offset_allocator, pyvma, vma};
use crate::{Bench, callgrind};

pub const SUITE: &str = "arenas";
pub const SLICES: &str = "small-10k";
pub const PER_FRAME: &str = "per-frame";
pub const OFFSETS: &str = "offset-allocator";
/// The same behind a lock, which an arena has and it has not.
pub const LOCKED_OFFSETS: &str = "offset-allocator-locked";
pub const BUMP: &str = "bump-pointer";

const FRAMES: u64 = 100;
const DRAWS: u64 = 2000;
const UNIFORM: u64 = 64;

pub fn run(bench: &mut Bench) -> Result<()> {
    if bench.options.exact {
        return Ok(());
    }
    if bench.options.workloads.has(SLICES) {
        match Device::open(&OpenOptions::default().name("llvmpipe")) {
            Ok(device) => slices(bench, device)?,
            Err(error) => println!("Skipped {SLICES}: {error}"),
        }
    }
    if bench.options.workloads.has(PER_FRAME) { per_frame(bench) } else { Ok(()) }
}

fn slices(bench: &mut Bench, device: Device) -> Result<()> {
    let workload = &bench.source.load(SLICES)?.try_map(|op| as_required(&device, op))?;
    let (size, live) = (u32::try_from(workload.peak_bytes * 3 / 2)?, workload.slots());
    let offsets = move || offset_allocator::Virtual::new(size, live);
    let entrants = [
        entrant(OURS, pyvma::Slices::new),
        entrant(VMA, |device| Vma::new(device).map(vma::Resources)),
        entrant(OFFSETS, move |_| Ok(offsets())),
        entrant(LOCKED_OFFSETS, move |_| Ok(offset_allocator::Locked(Mutex::new(offsets())))),
    ];
    let driver = &Driver::Real(device);
    Contest { suite: SUITE, name: SLICES, workload, driver, extras: &[] }.run(bench, entrants)
}

/// The time of a draw. Sizes are not known to the compiler, as a program's are not.
fn draw_frames(
    mut start_frame: impl FnMut(u64),
    mut allocate: impl FnMut(u64) -> Option<(u64, u64)>,
) -> f64 {
    let size = black_box(UNIFORM);
    let ((), time) = measured(|| {
        for frame in 0..FRAMES {
            start_frame(frame);
            for _ in 0..DRAWS {
                black_box(allocate(size).expect("a request was refused"));
            }
        }
    });
    time.as_nanos() as f64 / (FRAMES * DRAWS) as f64
}

fn with_arena() -> Result<f64> {
    let allocator = pyvma::allocator(&Simulator::unchecked(type_for_each_access()?)?.open()?)?;
    let info = ArenaInfo::new(BufferUsageFlags::UNIFORM_BUFFER).per_frame(true);
    let arena = allocator.create_arena(&info, &Default::default())?;
    let place = |slice: vma_core::Slice| (ash::vk::Handle::as_raw(slice.handle()), slice.offset());
    Ok(draw_frames(
        |frame| allocator.set_frame_index(frame),
        |size| arena.allocate(size, 1).ok().map(place),
    ))
}

fn with_bump_pointer() -> Result<f64> {
    let (handle, mask, end) = black_box((1, 255, DRAWS * 256));
    let cursor = Mutex::new(0u64);
    let allocate = |size| {
        let mut cursor = cursor.lock();
        let offset = (*cursor + mask) & !mask;
        *cursor = offset + size;
        (*cursor <= end).then_some((handle, offset))
    };
    Ok(draw_frames(|_| *cursor.lock() = 0, allocate))
}

fn per_frame(Bench { options, report, .. }: &mut Bench) -> Result<()> {
    let entrants = [(OURS, with_arena as fn() -> _), (BUMP, with_bump_pointer)];
    for (who, run) in entrants.into_iter().filter(|it| options.implementations.has(it.0)) {
        let key = &Key::new(SUITE, PER_FRAME, who);
        let runs = if options.once { 1 } else { options.repetitions() };
        report.add(key, "ns_per_op", median((0..runs).map(|_| run()).collect::<Result<_>>()?));
        if !options.once && !options.quick && callgrind::is_installed() {
            let count = callgrind::instructions(key, options.seed)?;
            report.add(key, "instructions_per_op", count / (FRAMES * DRAWS) as f64);
        }
    }
    Ok(())
}
