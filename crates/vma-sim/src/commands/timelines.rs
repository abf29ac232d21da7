//! Semaphores. A program holds a submission up by making it wait for a timeline value, and lets it
//! go with `vkSignalSemaphore`.

use std::collections::HashMap;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::hazards::Used;
use crate::driver::arguments::{Chain, Out, array};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Call, Dispatch, State, aliased, fallible, infallible};

pub const EXTENSION: &str = "VK_KHR_timeline_semaphore";

struct Semaphore {
    /// `None` in a binary one, which never holds anything up.
    value: Option<u64>,
    /// The last submission to have signalled it.
    signalled_by: u64,
    host_allocation: HostAllocation,
}

/// A value of a timeline semaphore.
pub type Point = (vk::Semaphore, u64);

#[derive(Default)]
pub struct Timelines {
    semaphores: HashMap<vk::Semaphore, Semaphore>,
}

impl Timelines {
    pub fn has_reached(&self, (semaphore, value): Point) -> bool {
        self.semaphores.get(&semaphore).is_none_or(|found| found.value >= Some(value))
    }

    /// A batch of this submission has finished.
    pub fn reach(&mut self, (semaphore, value): Point, serial: u64) {
        if let Some(found) = self.semaphores.get_mut(&semaphore) {
            (found.value, found.signalled_by) = (found.value.max(Some(value)), serial);
        }
    }
}

/// The timeline semaphores of one side of a batch, with their values.
fn points(
    call: &Call,
    state: &mut State,
    semaphores: &[vk::Semaphore],
    values: &[u64],
) -> VkResult<Vec<Point>> {
    let mut points = Vec::new();
    for (index, &semaphore) in semaphores.iter().enumerate() {
        if call.find(&state.timelines.semaphores, semaphore)?.value.is_some() {
            require!(call, values.len() == semaphores.len(), "{semaphore:?} is given no value");
            points.push((semaphore, values[index]));
        }
        state.hazards.uses(Used::Semaphore(semaphore));
    }
    Ok(points)
}

/// What a batch waits for, and what it signals.
pub fn of_batch(
    call: &Call,
    state: &mut State,
    batch: &vk::SubmitInfo,
) -> VkResult<[Vec<Point>; 2]> {
    // SAFETY: Vulkan requires a valid chain, and each array to match its count.
    let (waits, signals) = unsafe {
        let link = Chain::new(batch.p_next).get::<vk::TimelineSemaphoreSubmitInfo>();
        let (wait_values, signal_values) = link.map_or((&[][..], &[][..]), |link| {
            (
                array(link.p_wait_semaphore_values, link.wait_semaphore_value_count),
                array(link.p_signal_semaphore_values, link.signal_semaphore_value_count),
            )
        });
        let waits = array(batch.p_wait_semaphores, batch.wait_semaphore_count);
        let signals = array(batch.p_signal_semaphores, batch.signal_semaphore_count);
        (points(call, state, waits, wait_values)?, points(call, state, signals, signal_values)?)
    };
    for &point in &signals {
        check!(call, !state.timelines.has_reached(point), "{point:?} has been reached already");
    }
    Ok([waits, signals])
}

/// A timeline's value. The host has then learnt that the submission which set it is done.
fn observe(call: &Call, state: &mut State, semaphore: vk::Semaphore) -> VkResult<u64> {
    let found = call.find(&state.timelines.semaphores, semaphore)?;
    require!(call, found.value.is_some(), "{semaphore:?} is not a timeline semaphore");
    state.hazards.finish(found.signalled_by);
    Ok(found.value.unwrap_or_default())
}

pub extern "system" fn create(
    device: Dispatch,
    info: &vk::SemaphoreCreateInfo,
    callbacks: Callbacks,
    out: Out<vk::Semaphore>,
) -> vk::Result {
    let out = out.write(vk::Semaphore::null());
    fallible(device, "vkCreateSemaphore", |call, state| {
        // SAFETY: Vulkan requires a valid chain.
        let kind = unsafe { Chain::new(info.p_next) }.get::<vk::SemaphoreTypeCreateInfo>();
        let kind = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE);
        require!(
            call,
            kind.is_none() || call.driver.supports(2, EXTENSION),
            "a timeline needs {EXTENSION}"
        );
        let semaphore = Semaphore {
            value: kind.map(|kind| kind.initial_value),
            signalled_by: 0,
            host_allocation: HostAllocation::new(call, callbacks)?,
        };
        *out = state.new_handle();
        state.timelines.semaphores.insert(*out, semaphore);
        Ok(())
    })
}

pub extern "system" fn destroy(device: Dispatch, semaphore: vk::Semaphore, callbacks: Callbacks) {
    infallible(device, "vkDestroySemaphore", |call, state| {
        if !semaphore.is_null() {
            state.hazards.check_idle(call, Used::Semaphore(semaphore));
            let found = call.remove(&mut state.timelines.semaphores, semaphore)?;
            found.host_allocation.free(call, callbacks);
        }
        Ok(())
    });
}

pub extern "system" fn value<const KHR: bool>(
    device: Dispatch,
    semaphore: vk::Semaphore,
    out: Out<u64>,
) -> vk::Result {
    let out = out.write(0);
    fallible(device, aliased!("vkGetSemaphoreCounterValue"), |call, state| {
        observe(call, state, semaphore).map(|value| *out = value)
    })
}

pub extern "system" fn signal<const KHR: bool>(
    device: Dispatch,
    info: &vk::SemaphoreSignalInfo,
) -> vk::Result {
    fallible(device, aliased!("vkSignalSemaphore"), |call, state| {
        let found = call.find_mut(&mut state.timelines.semaphores, info.semaphore)?;
        require!(
            call,
            found.value.is_some_and(|value| value < info.value),
            "{:?} is not a timeline semaphore below {}",
            info.semaphore,
            info.value
        );
        found.value = Some(info.value);
        state.finish_due(call);
        Ok(())
    })
}

pub extern "system" fn wait<const KHR: bool>(
    device: Dispatch,
    info: &vk::SemaphoreWaitInfo,
    timeout: u64,
) -> vk::Result {
    fallible(device, aliased!("vkWaitSemaphores"), |call, state| {
        let count = info.semaphore_count;
        // SAFETY: Vulkan requires both arrays to match the count.
        let points =
            unsafe { array(info.p_semaphores, count).iter().zip(array(info.p_values, count)) };
        let needed = if info.flags.contains(vk::SemaphoreWaitFlags::ANY) { 1 } else { count };
        state.wait_until(call, timeout, |state| {
            let mut reached = 0;
            for (&semaphore, &value) in points.clone() {
                reached += u32::from(observe(call, state, semaphore)? >= value);
            }
            Ok(reached >= needed)
        })
    })
}
