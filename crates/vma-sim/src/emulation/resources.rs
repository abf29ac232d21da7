//! Real buffers and images, which ask of their memory what both the profile and the driver ask.

use std::sync::atomic::Ordering::Relaxed;

use ash::vk;

use super::Emulation;
use super::entry_points::Wrapped;
use crate::driver::arguments::OutChain;
use crate::driver::fallible;
use crate::resources::{Needs, ResourceId, Wishes, binding};

impl Emulation {
    /// A resource that the program made itself is taken for a plain one, at the widest alignment.
    pub fn wishes(&self, id: ResourceId) -> Wishes {
        let profile = &self.driver.profile;
        self.wishes.lock().get(&id).copied().unwrap_or_else(|| match id {
            ResourceId::Buffer(_) => {
                let info = vk::BufferCreateInfo::default();
                Wishes::of_buffer(profile, &info.usage(vk::BufferUsageFlags::STORAGE_BUFFER))
            }
            ResourceId::Image(_) => Wishes::of_image(profile, &Default::default()),
        })
    }

    /// The size stays the real one, which dedicated memory must have exactly.
    pub fn needs(&self, wishes: Wishes, real: vk::MemoryRequirements) -> Needs {
        let memory = real
            .alignment(real.alignment.max(wishes.alignment))
            .memory_type_bits(self.types_in(real.memory_type_bits) & wishes.memory_type_bits);
        Needs::new(&self.driver.profile, memory)
    }

    /// Adds the profile's wishes to the real driver's answer.
    pub fn tighten(&self, wishes: Wishes, out: &mut vk::MemoryRequirements2) {
        let mut needs = self.needs(wishes, out.memory_requirements);
        // SAFETY: Vulkan requires a valid chain.
        unsafe { OutChain::new(out.p_next) }.fill(|real: &mut vk::MemoryDedicatedRequirements| {
            needs.prefers_dedicated |= real.prefers_dedicated_allocation != 0;
            needs.requires_dedicated |= real.requires_dedicated_allocation != 0;
        });
        needs.report(out);
    }
}

fn create(
    call: &Wrapped<vk::Result>,
    wishes: Wishes,
    made: impl FnOnce() -> ResourceId,
) -> vk::Result {
    let result = call.fallible();
    if result == vk::Result::SUCCESS {
        let id = made();
        call.gpu.wishes.lock().insert(id, wishes);
        id.live_count(&call.gpu.driver).fetch_add(1, Relaxed);
    }
    result
}

/// `made` gives the new handle, once there is one.
pub fn create_buffer(
    call: &Wrapped<vk::Result>,
    info: &vk::BufferCreateInfo,
    made: impl FnOnce() -> vk::Buffer,
) -> vk::Result {
    // The profile's version may have no way to report the limit.
    if info.size > call.gpu.max_buffer_size() {
        return call.gpu.admit(call.name).err().unwrap_or(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    }
    create(call, Wishes::of_buffer(&call.gpu.driver.profile, info), || made().into())
}

pub fn create_image(
    call: &Wrapped<vk::Result>,
    info: &vk::ImageCreateInfo,
    made: impl FnOnce() -> vk::Image,
) -> vk::Result {
    create(call, Wishes::of_image(&call.gpu.driver.profile, info), || made().into())
}

pub fn destroy(call: &Wrapped<()>, id: ResourceId) {
    if call.gpu.wishes.lock().remove(&id).is_some() {
        id.live_count(&call.gpu.driver).fetch_sub(1, Relaxed);
    }
    call.counted();
}

/// Checks what only the profile asks of each place. The validation layer knows the rest.
pub fn bind(
    call: &Wrapped<vk::Result>,
    binds: impl IntoIterator<Item = (ResourceId, vk::DeviceMemory, u64)>,
) -> vk::Result {
    let checked = fallible(call.gpu.model(), call.name, |model, state| {
        for (id, memory, offset) in binds {
            let info = &model.find(&state.memories, memory)?.info;
            binding::check_place(model, id, call.gpu.wishes(id), info.memory_type, offset);
        }
        Ok(())
    });
    checked.result().err().unwrap_or_else(call.forward)
}
