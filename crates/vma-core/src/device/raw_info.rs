//! Create-infos that go to the driver as the caller wrote them, and what a create-info needs.

use ash::vk;

use super::resource_info::COPIED_IMAGE_LINKS;
use super::{Chain, Device, Handle, Needs, Shape};
use crate::error::{Called, Result, require};
use crate::metadata::ResourceKind;

/// A create-info that its maker has promised is valid Vulkan, but for what `create_raw` refuses.
#[derive(Clone, Copy, Debug)]
pub struct RawInfo<'a>(Raw<'a>);

#[derive(Clone, Copy, Debug)]
enum Raw<'a> {
    Buffer(&'a vk::BufferCreateInfo<'a>),
    Image(&'a vk::ImageCreateInfo<'a>),
}

impl<'a> RawInfo<'a> {
    /// # Safety
    ///
    /// It must be valid for `vkCreateBuffer` on the device that it is used with, unless it is empty.
    #[inline(always)]
    pub unsafe fn buffer(info: &'a vk::BufferCreateInfo) -> Self {
        Self(Raw::Buffer(info))
    }

    /// # Safety
    ///
    /// As `buffer`, for `vkCreateImage`.
    #[inline(always)]
    pub unsafe fn image(info: &'a vk::ImageCreateInfo) -> Self {
        Self(Raw::Image(info))
    }

    /// A buffer's size.
    #[inline(always)]
    pub(crate) fn size(self) -> Option<u64> {
        match self.0 {
            Raw::Buffer(info) => Some(info.size),
            Raw::Image(_) => None,
        }
    }

    #[inline(always)]
    pub(crate) fn usage(self) -> u64 {
        match self.0 {
            Raw::Buffer(info) => {
                // SAFETY: the promise made with `self`.
                let chain = unsafe { Chain::new(info.p_next) };
                let wide = chain.find::<vk::BufferUsageFlags2CreateInfoKHR>();
                wide.map_or(info.usage.as_raw().into(), |wide| wide.usage.as_raw())
            }
            Raw::Image(info) => info.usage.as_raw().into(),
        }
    }

    /// As `Description::is_used_by_device`.
    #[inline(always)]
    pub(crate) fn is_used_by_device(self) -> bool {
        self.usage() & !0x3 != 0
    }

    #[inline(always)]
    pub(crate) fn kind(self) -> ResourceKind {
        match self.0 {
            Raw::Buffer(_) => ResourceKind::Buffer,
            Raw::Image(info) => super::resources::image_kind(info.tiling),
        }
    }
}

impl Device {
    /// Refuses what is empty, and what no single allocation of ours could back.
    #[inline(always)]
    fn check_raw(&self, info: RawInfo) -> Result<()> {
        match info.0 {
            Raw::Buffer(buffer) => {
                require!(buffer.size > 0, "a buffer's size must be at least 1");
            }
            Raw::Image(image) => {
                let vk::Extent3D { width, height, depth } = image.extent;
                require!(
                    width.min(height).min(depth).min(image.mip_levels).min(image.array_layers) > 0,
                    "an image's extent, mip levels and layers must each be at least 1"
                );
                require!(
                    !image.flags.contains(vk::ImageCreateFlags::DISJOINT),
                    "a DISJOINT image needs memory for each plane: create it yourself"
                );
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn create_raw(&self, info: RawInfo) -> Result<Handle> {
        self.check_raw(info)?;
        let addressed = vk::BufferUsageFlags2KHR::SHADER_DEVICE_ADDRESS.as_raw();
        require!(
            info.size().is_none()
                || info.usage() & addressed == 0
                || self.0.features.device_address,
            "SHADER_DEVICE_ADDRESS usage needs an allocator made for buffer device addresses"
        );
        self.create_checked(info)
    }

    #[inline(always)]
    fn create_checked(&self, info: RawInfo) -> Result<Handle> {
        let (device, callbacks) = (self.raw(), self.callbacks());
        // SAFETY: the promise made with `info`.
        unsafe {
            match info.0 {
                Raw::Buffer(info) => device
                    .create_buffer(info, callbacks)
                    .called("vkCreateBuffer")
                    .map(Handle::Buffer),
                Raw::Image(info) => {
                    device.create_image(info, callbacks).called("vkCreateImage").map(Handle::Image)
                }
            }
        }
    }

    /// What a resource would need, without creating it where maintenance4 allows.
    pub(crate) fn needs_of_raw(&self, info: RawInfo) -> Result<Needs> {
        self.check_raw(info)?;
        self.needs_unmade(info)
            .map_or_else(|| self.create_checked(info).map(|made| self.needs_once(made)), Ok)
    }

    /// What a checked shape would need, without creating it where maintenance4 allows.
    pub(crate) fn needs_of(&self, shape: &Shape) -> Result<Needs> {
        let unmade = match shape {
            Shape::Buffer(info) => {
                self.with_buffer_info(info, |info| self.needs_unmade(RawInfo(Raw::Buffer(info))))
            }
            Shape::Image(info) => {
                info.with_raw(|info| self.needs_unmade(RawInfo(Raw::Image(info))))
            }
        };
        unmade.map_or_else(|| self.create(shape).map(|made| self.needs_once(made)), Ok)
    }

    fn needs_unmade(&self, info: RawInfo) -> Option<Needs> {
        let (device, calls) = (self.raw().handle(), &self.0.calls);
        let mut dedicated = vk::MemoryDedicatedRequirements::default();
        let mut all =
            vk::MemoryRequirements2 { p_next: (&raw mut dedicated).cast(), ..Default::default() };
        // SAFETY: `info` is valid, and what it points to is alive.
        unsafe {
            match info.0 {
                Raw::Buffer(info) => {
                    let info = vk::DeviceBufferMemoryRequirements::default().create_info(info);
                    calls.device_buffer_requirements?(device, &info, &mut all);
                }
                // The query forbids some structures that creating takes.
                Raw::Image(info) if !Chain::new(info.p_next).holds_only(&COPIED_IMAGE_LINKS) => {
                    return None;
                }
                Raw::Image(info) => {
                    let info = vk::DeviceImageMemoryRequirements::default().create_info(info);
                    calls.device_image_requirements?(device, &info, &mut all);
                }
            }
        }
        Some(Needs::new(all.memory_requirements, &dedicated))
    }

    /// The needs of a resource that was made only to ask, and is now destroyed.
    fn needs_once(&self, handle: Handle) -> Needs {
        let needs = self.needs(handle);
        self.destroy(handle);
        needs
    }
}
