//! What a program may learn of a linear image's layout in memory.

use ash::vk;

use super::ResourceId;
use crate::driver::arguments::Out;
use crate::driver::{Dispatch, REFUSED, infallible};

pub extern "system" fn subresource_layout(
    device: Dispatch,
    image: vk::Image,
    part: &vk::ImageSubresource,
    out: Out<vk::SubresourceLayout>,
) {
    let out = out.write(vk::SubresourceLayout::default());
    infallible(device, "vkGetImageSubresourceLayout", |call, state| {
        let resource = call.find(&state.resources, ResourceId::from(image))?;
        let found = resource.image.as_ref().ok_or(REFUSED)?;
        let (geometry, level, layer) = (&found.geometry, part.mip_level, part.array_layer);
        require!(call, !found.optimal, "image {image:?} does not have linear tiling");
        let plane = geometry.planes.iter().position(|plane| plane.aspect == part.aspect_mask);
        require!(
            call,
            plane.is_some() && level < geometry.levels && layer < geometry.layers,
            "image {image:?} has no {part:?}"
        );
        let plane = plane.unwrap_or_default();
        let (offset, size) = geometry.subresource(plane, level, layer);
        let [row_pitch, depth_pitch, array_pitch] = geometry.pitches(plane, level);
        *out = vk::SubresourceLayout { offset, size, row_pitch, array_pitch, depth_pitch };
        Ok(())
    });
}
