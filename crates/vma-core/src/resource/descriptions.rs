//! What a buffer or an image of ours was made as.

use ash::vk;

use super::create::wrong_sort;
use crate::allocator::Allocator;
use crate::device::{BufferInfo, Chain, Group, ImageInfo, Shape};
use crate::error::{Result, require};
use crate::handles::ResourceId;

impl Allocator {
    /// What a buffer was created from, less any raw chain, which may be gone by now.
    pub fn buffer_info(&self, id: ResourceId) -> Result<BufferInfo> {
        self.inspect(id, |_, record| match &record.shape {
            Shape::Buffer(info) => Ok(BufferInfo { chain: Chain::default(), ..info.clone() }),
            Shape::Image(_) => Err(wrong_sort("a buffer")),
        })
    }

    /// The size that a buffer was created with, or last resized to.
    pub fn buffer_size(&self, id: ResourceId) -> Result<u64> {
        self.inspect(id, |_, record| match record.buffer_size() {
            0 => Err(wrong_sort("a buffer")),
            size => Ok(size),
        })
    }

    /// What an image was created from, less any raw chain, which may be gone by now.
    pub fn image_info(&self, id: ResourceId) -> Result<ImageInfo> {
        self.inspect(id, |_, record| match &record.shape {
            Shape::Image(info) => Ok(info.as_reported()),
            Shape::Buffer(_) => Err(wrong_sort("an image")),
        })
    }

    /// Where one aspect, level and layer of a linear image lie in its memory, and their pitches.
    pub fn subresource_layout(
        &self,
        id: ResourceId,
        part: vk::ImageSubresource,
    ) -> Result<vk::SubresourceLayout> {
        self.inspect(id, |_, record| {
            let Shape::Image(info) = &record.shape else { return Err(wrong_sort("an image")) };
            require!(
                info.tiling == vk::ImageTiling::LINEAR,
                "only an image with LINEAR tiling has a layout in memory that the host can know"
            );
            let (aspect, aspects) = (part.aspect_mask, separate_aspects(info));
            require!(
                aspect.as_raw().is_power_of_two() && aspects.contains(aspect),
                "the aspect must be one of {aspects:?}, not {aspect:?}"
            );
            require!(
                part.mip_level < info.mip_levels && part.array_layer < info.array_layers,
                "there is no level {} of layer {}: the image has {} level(s) and {} layer(s)",
                part.mip_level,
                part.array_layer,
                info.mip_levels,
                info.array_layers
            );
            self.device().check_functions(Group::Layouts)?;
            Ok(self.device().subresource_layout(record.handle.typed(), part))
        })
    }

    /// The bytes from one row to the next in level 0 of a linear image: of its first plane, or of
    /// its depth, if it has several aspects. `None` for any other tiling.
    pub fn row_pitch(&self, id: ResourceId) -> Result<Option<u64>> {
        let info = self.image_info(id)?;
        if info.tiling != vk::ImageTiling::LINEAR {
            return Ok(None);
        }
        let first =
            vk::ImageAspectFlags::from_raw(1 << separate_aspects(&info).as_raw().trailing_zeros());
        let layout =
            self.subresource_layout(id, vk::ImageSubresource::default().aspect_mask(first));
        layout.map(|layout| Some(layout.row_pitch))
    }
}

/// The aspects that each have a layout of their own: at least one.
fn separate_aspects(info: &ImageInfo) -> vk::ImageAspectFlags {
    use vk::ImageAspectFlags as Aspect;
    match info.format_info() {
        Some(format) if format.planes.len() == 2 => Aspect::PLANE_0 | Aspect::PLANE_1,
        Some(format) if format.planes.len() == 3 => {
            Aspect::PLANE_0 | Aspect::PLANE_1 | Aspect::PLANE_2
        }
        Some(format) => format.aspects(),
        None => Aspect::COLOR,
    }
}
