//! Fails each driver call in turn, in a scenario that uses every feature.

use std::cell::Cell;

use vma_core::ash::vk;
use vma_core::{
    Algorithm, AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions, Contents,
    DefragmentOptions, DefragmentationAlgorithm, Error, PoolOptions, Requirements, ResourceId,
    Result,
};
use vma_sim::{Profile, Simulator};

use crate::images::{assert_shows, texture, upload};
use crate::migration::{migrating, open_from, tiers, wish};
use crate::model::commands::submit;
use crate::model::pool::pattern;
use crate::rig::{assert_clean, assert_holds, buffer_info, filled};

const SIZE: u64 = 1000;

struct Trial {
    simulator: Simulator,
    allocator: Allocator,
    result: vk::Result,
    times: u64,
    /// Calls of the allocator's that are still to succeed; `None` once the failure has come.
    countdown: Cell<Option<u64>>,
    may_evict: Cell<bool>,
}

impl Trial {
    /// Makes a call with the failure armed. If it fails, it must have changed nothing, and must
    /// work the second time.
    #[track_caller]
    fn step<T>(&self, mut call: impl FnMut(&Allocator) -> Result<T>) -> T {
        let Some(after) = self.countdown.get() else { return call(&self.allocator).unwrap() };
        let (simulator, allocator) = (&self.simulator, &self.allocator);
        let live = || {
            let total = allocator.statistics().total;
            (
                total.allocation_count,
                total.allocation_bytes,
                simulator.buffers(),
                simulator.images(),
            )
        };
        let (before, calls) = (live(), simulator.fallible_calls());
        simulator.fail("*", after, self.times, self.result).unwrap();
        let outcome = call(allocator);
        simulator.clear_failures();
        self.countdown.set(after.checked_sub(simulator.fallible_calls() - calls));
        let error = match outcome {
            Ok(value) => return value,
            Err(error) => error,
        };
        let reported = match error {
            Error::OutOfDeviceMemory(_) => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            Error::Vulkan { result, .. } => result,
            _ => panic!("{error}"),
        };
        assert_eq!((reported, self.countdown.get()), (self.result, None), "{error}");
        let evicted = (0, 0, before.2, before.3);
        assert!(
            live() == before || self.may_evict.get() && live() == evicted,
            "{error}: {before:?} became {:?}",
            live()
        );
        allocator.validate().unwrap();
        let charged: u64 = allocator.budgets().iter().map(|budget| budget.block_bytes).sum();
        assert_eq!(
            [charged, allocator.statistics().total.block_bytes],
            [simulator.reserved_bytes(); 2]
        );
        call(allocator).unwrap()
    }

    fn buffer(&self, options: &AllocationOptions, seed: usize) -> ResourceId {
        let buffer = self.step(|allocator| allocator.create_buffer(&buffer_info(SIZE), options)).id;
        self.step(|allocator| allocator.write(buffer, 0, pattern(seed, SIZE)));
        buffer
    }

    fn resources(&self) {
        let options = AllocationOptions::default();
        let mapped = options.flags(Flags::HOST_ACCESS_RANDOM | Flags::MAPPED);
        let (staged, direct) = (self.buffer(&options, 1), self.buffer(&mapped, 2));
        self.step(|allocator| allocator.read(staged, 1, &mut [0; 7]));
        self.step(|allocator| allocator.map(direct).map(drop));
        let ranges = [(Contents::from(direct), 0, vk::WHOLE_SIZE)];
        self.step(|allocator| allocator.flush(&ranges));
        self.step(|allocator| allocator.invalidate(&ranges));
        self.step(Allocator::suspend_mappings);
        self.step(Allocator::resume_mappings);
        self.step(Allocator::check_corruption);
        self.step(|allocator| allocator.find_memory_type_for_image(&texture(), &options));

        let needs = Requirements::new(6144, 256);
        let pages = self.step(|allocator| allocator.allocate_pages(3, &needs, &options));
        self.step(|allocator| allocator.write(pages[0].id, 0, pattern(3, SIZE)));
        let alias = self
            .step(|allocator| allocator.create_aliasing_buffer(pages[0].id, 0, &buffer_info(SIZE)));
        let _ = self.step(|allocator| allocator.create_aliasing_image(pages[1].id, 0, &texture()));
        let exportable = options.export(vk::ExternalMemoryHandleTypeFlags::OPAQUE_WIN32);
        let exported = self.step(|allocator| allocator.allocate(&needs, &exportable));
        self.step(|allocator| allocator.export_win32_handle(exported.id));
        for (seed, buffer) in (1..).zip([staged, direct, alias.id]) {
            assert_holds(&self.allocator, buffer, seed, SIZE);
            self.step(|allocator| allocator.destroy(buffer));
        }
        for page in pages.iter().chain([&exported]) {
            self.step(|allocator| allocator.free(page.id));
        }
    }

    fn eviction(&self, algorithm: Algorithm) {
        let settings =
            PoolOptions::new(1).algorithm(algorithm).block_size(2048).max_blocks(1).min_blocks(1);
        let pool = self.step(|allocator| allocator.create_pool(settings.clone()));
        let options = AllocationOptions::default().pool(pool);
        let info = buffer_info(1500);
        let old = self.step(|allocator| {
            allocator.create_buffer(&info, &options.flags(Flags::CAN_BECOME_LOST))
        });
        self.allocator.set_frame_index(self.allocator.frame_index() + 1);
        let evicting = options.flags(Flags::CAN_MAKE_OTHER_LOST);
        // The victim goes before the new buffer is bound, so it stays lost if that fails.
        self.may_evict.set(true);
        let new = self.step(|allocator| allocator.create_buffer(&info, &evicting));
        self.may_evict.set(false);
        assert_eq!(self.allocator.touch(old.allocation.id), Ok(false));
        self.step(|allocator| allocator.destroy(new.id));
        self.step(|allocator| allocator.destroy(old.id));
        self.step(|allocator| allocator.close_pool(pool));
    }

    /// Leaves holes among buffers and an image, and expects `defragment` to keep what is left.
    fn defragmentation(
        &self,
        memory_type: u32,
        defragment: impl Fn(&Allocator, &DefragmentOptions) -> Result<()>,
    ) {
        let pool = self.step(|allocator| {
            allocator.create_pool(PoolOptions::new(memory_type).block_size(8192))
        });
        let options = AllocationOptions::default().pool(pool).flags(Flags::MAPPED);
        let filler = |size| self.allocator.create_buffer(&buffer_info(size), &options).unwrap().id;
        let (small, first, large) = (filler(100), self.buffer(&options, 0), filler(6000));
        let image = self.step(|allocator| allocator.create_image(&texture(), &options)).id;
        upload(&self.allocator, image, 5);
        let second = self.buffer(&options, 1);
        [small, large].into_iter().for_each(|id| self.allocator.destroy(id).unwrap());

        let pools = [pool];
        let options =
            DefragmentOptions::default().pools(&pools).algorithm(DefragmentationAlgorithm::Full);
        self.step(|allocator| defragment(allocator, &options));
        assert_eq!(self.allocator.pool_statistics(pool).unwrap().block_count, 1);
        assert_holds(&self.allocator, first, 0, SIZE);
        assert_holds(&self.allocator, second, 1, SIZE);
        if self.allocator.image_layout(image).unwrap().is_some() {
            assert_shows(&self.allocator, image, 5);
        }
        [first, second, image].into_iter().for_each(|id| self.allocator.destroy(id).unwrap());
        self.allocator.close_pool(pool).unwrap();
    }

    /// Leaves one buffer in a block of the largest size.
    fn shrinking(&self, defragment: impl Fn(&Allocator, &DefragmentOptions) -> Result<()>) {
        let allocator = &self.allocator;
        let pools = [allocator.create_pool(PoolOptions::new(0)).unwrap()];
        let options = AllocationOptions::default().pool(pools[0]);
        let large = allocator.allocate(&Requirements::new(8000, 1), &options).unwrap();
        let survivor = filled(allocator, &options, 0, SIZE);
        allocator.free(large.id).unwrap();
        // A block that the driver refuses is no error, so a second run has to finish the work.
        let options = DefragmentOptions::default().pools(&pools);
        self.step(|allocator| defragment(allocator, &options));
        defragment(allocator, &options).unwrap();
        assert_eq!(allocator.pool_statistics(pools[0]).unwrap().block_bytes, 2048);
        assert_holds(allocator, survivor.id, 0, SIZE);
        allocator.destroy(survivor.id).unwrap();
    }

    fn migration(&self, by_device: bool) {
        let allocator = &self.allocator;
        open_from(&self.simulator, 2);
        let buffers = [Flags::MAPPED, Flags::DEDICATED_MEMORY]
            .map(|flags| filled(allocator, &wish(flags), 3, SIZE).id);
        let image = allocator.create_image(&texture(), &wish(Flags::empty())).unwrap().id;
        upload(allocator, image, 4);
        open_from(&self.simulator, 0);
        let options = migrating().prefer_device_copies(by_device);
        self.step(|allocator| copied(allocator, &options));
        copied(allocator, &options).unwrap();
        assert_eq!(allocator.statistics().memory_types[0].allocation_count, 3);
        buffers.iter().for_each(|&buffer| assert_holds(allocator, buffer, 3, SIZE));
        assert_shows(allocator, image, 4);
        buffers.into_iter().chain([image]).for_each(|id| allocator.destroy(id).unwrap());
    }

    /// Resizes in place and by a move, then spills and restores, with work held back.
    fn live_moves(&self) {
        let (allocator, options) = (&self.allocator, wish(Flags::empty()));
        let buffer = filled(allocator, &options, 3, SIZE).id;
        let image = allocator.create_image(&texture(), &options).unwrap().id;
        upload(allocator, image, 4);
        // Each step ends with nothing retired, so that a failure can be seen to change nothing.
        let settled_step = |call: &dyn Fn(&Allocator) -> Result<()>| {
            self.simulator.set_latency(2).unwrap();
            self.step(call);
            assert_holds(allocator, buffer, 3, SIZE);
            self.simulator.set_latency(0).unwrap();
            allocator.set_frame_index(allocator.frame_index() + 1);
        };
        for size in [SIZE + 1, 5 * SIZE] {
            settled_step(&|allocator| allocator.resize_buffer(buffer, size).map(drop));
        }
        for first_heap in [2, 0] {
            open_from(&self.simulator, first_heap);
            for _ in 0..12 {
                settled_step(&|allocator| allocator.compact(&Default::default()).map(drop));
            }
            assert_shows(allocator, image, 4);
            let types = &allocator.statistics().memory_types;
            let in_video_memory = types[0].allocation_count + types[1].allocation_count;
            let has_failed = self.simulator.injected_failures() > 0;
            assert!(has_failed || in_video_memory == if first_heap == 0 { 2 } else { 0 });
        }
        [buffer, image].into_iter().for_each(|id| allocator.destroy(id).unwrap());
    }
}

fn copied(allocator: &Allocator, options: &DefragmentOptions) -> Result<()> {
    Ok(allocator.defragment(options).map(drop)?)
}

fn recorded(allocator: &Allocator, options: &DefragmentOptions) -> Result<()> {
    // SAFETY: the command buffer is recording, and has finished or never run when the job ends.
    let record = |commands| unsafe { allocator.record_defragmentation(commands, options) };
    let job = submit(allocator.device(), record)
        .map_err(|result| Error::Vulkan { result, message: String::new() });
    Ok(job??.finish().map(drop)?)
}

fn by_hand(allocator: &Allocator, options: &DefragmentOptions) -> Result<()> {
    let mut run =
        allocator.begin_defragmentation(Some(options.pools.unwrap()[0]), &Default::default())?;
    loop {
        let moves = run.begin_pass()?;
        for step in &moves {
            let mut bytes = vec![0; step.source.size as usize];
            allocator.read(step.source.id, 0, &mut bytes)?;
            allocator.write(step.destination.id, 0, &bytes)?;
        }
        if moves.is_empty() {
            return Ok(());
        }
        run.end_pass()?;
    }
}

/// Runs a scenario once for each of its driver calls and each way to fail.
fn fail_each_call(scenario: impl Fn(&Trial)) {
    let mut profile = Profile::preset("mobile").unwrap();
    profile.extensions.push("VK_KHR_external_memory_win32".into());
    fail_each_call_on(&profile, scenario);
}

fn fail_each_call_on(profile: &Profile, scenario: impl Fn(&Trial)) {
    let mut injected = 0;
    for (result, times) in [
        (vk::Result::ERROR_OUT_OF_HOST_MEMORY, 1),
        (vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, 1),
        (vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, u64::MAX),
        (vk::Result::ERROR_DEVICE_LOST, u64::MAX),
    ] {
        for after in 0.. {
            let simulator = Simulator::new(profile.clone()).unwrap();
            let options = AllocatorOptions::default()
                .preferred_block_size(16384)
                .debug_margin(16)
                .detect_corruption(true)
                .debug_fill(true);
            let allocator = Allocator::new(&simulator.open().unwrap(), options).unwrap();
            let trial = Trial {
                simulator,
                allocator,
                result,
                times,
                countdown: Some(after).into(),
                may_evict: false.into(),
            };
            scenario(&trial);
            assert_eq!(trial.allocator.statistics().total.allocation_count, 0);
            trial.allocator.trim();
            assert_clean(&trial.simulator);
            if trial.simulator.injected_failures() == 0 {
                break;
            }
            injected += 1;
        }
    }
    println!("{injected} faults injected");
    assert!(injected > 0);
}

#[test]
fn a_failure_in_allocating_mapping_or_staging_changes_nothing() {
    fail_each_call(Trial::resources);
}

#[test]
fn a_failure_around_eviction_leaks_nothing() {
    for algorithm in crate::model::operation::ALGORITHMS {
        fail_each_call(|trial| trial.eviction(algorithm));
    }
}

#[test]
fn a_failure_in_defragmentation_loses_no_data() {
    for memory_type in [0, 2] {
        for level in [copied, recorded, by_hand] {
            fail_each_call(|trial| trial.defragmentation(memory_type, level));
        }
    }
}

#[test]
fn a_failure_in_moving_to_a_smaller_block_loses_no_data() {
    for level in [copied, recorded, by_hand] {
        fail_each_call(|trial| trial.shrinking(level));
    }
}

#[test]
fn a_failure_in_resizing_or_compacting_loses_no_data() {
    let mut profile = tiers();
    profile.device_type = Profile::preset("discrete").unwrap().device_type;
    fail_each_call_on(&profile, Trial::live_moves);
}

#[test]
fn a_failure_in_migration_loses_no_data() {
    for by_device in [false, true] {
        fail_each_call_on(&tiers(), |trial| trial.migration(by_device));
    }
}
