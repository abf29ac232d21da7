//! Executing a command buffer: copies, image layouts and hazards between transfers.
//!
//! Every kind of copy becomes a list of byte runs between two memory objects, which one routine
//! then checks and carries out. A command that breaks a rule is recorded and, if need be, skipped.

use std::collections::{BTreeMap, HashMap};

use ash::prelude::VkResult;
use ash::vk::{self, ImageLayout as Layout};

use crate::commands::{Barrier, Command, ImageIn, Scope};
use crate::driver::{Call, Driver, REFUSED};
use crate::memory::Memory;
use crate::model::storage::fits;
use crate::resources::geometry::{Plane, Window, span};
use crate::resources::{Image, Resource, ResourceId};

/// Disjoint ranges of memory: the end of each, by memory object and start.
#[derive(Default)]
struct Ranges(BTreeMap<(vk::DeviceMemory, u64), u64>);

impl Ranges {
    fn last_overlap(&self, memory: vk::DeviceMemory, start: u64, end: u64) -> Option<(u64, u64)> {
        let (&(_, other_start), &other_end) =
            self.0.range((memory, 0)..(memory, end)).next_back()?;
        (other_end > start).then_some((other_start, other_end))
    }

    fn overlaps(&self, memory: vk::DeviceMemory, start: u64, size: u64) -> bool {
        self.last_overlap(memory, start, start + size).is_some()
    }

    fn remove(&mut self, memory: vk::DeviceMemory, start: u64, size: u64) {
        let end = start + size;
        while let Some((other_start, other_end)) = self.last_overlap(memory, start, end) {
            self.0.remove(&(memory, other_start));
            if other_start < start {
                self.0.insert((memory, other_start), start);
            }
            if other_end > end {
                self.0.insert((memory, end), other_end);
            }
        }
    }

    fn insert(&mut self, memory: vk::DeviceMemory, start: u64, size: u64) {
        self.remove(memory, start, size);
        self.0.insert((memory, start), start + size);
    }
}

/// The two ends of a copy. The values are the usage bits, which buffers and images share.
#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Source = 1,
    Destination = 2,
}

/// A bound resource whose memory is alive.
struct Bound<'a> {
    id: ResourceId,
    resource: &'a Resource,
    handle: vk::DeviceMemory,
    memory: &'a Memory,
    offset: u64,
}

struct Objects<'a> {
    call: &'a Call<'a>,
    resources: &'a HashMap<ResourceId, Resource>,
    memories: &'a HashMap<vk::DeviceMemory, Memory>,
}

pub fn execute(
    driver: &Driver,
    commands: &[Command],
    resources: &mut HashMap<ResourceId, Resource>,
    memories: &HashMap<vk::DeviceMemory, Memory>,
) -> VkResult<()> {
    // Written by a transfer, with no barrier since.
    let mut written = Ranges::default();
    let go_on = |outcome: VkResult<()>| {
        outcome.or_else(|error| if error == REFUSED { Ok(()) } else { Err(error) })
    };
    for command in commands {
        let call = &Call { driver, name: command.name() };
        if let Command::Barrier(barriers) = command {
            for barrier in barriers {
                go_on(apply_barrier(call, barrier, resources, memories, &mut written))?;
            }
        } else {
            go_on(Objects { call, resources, memories }.copy(command, &mut written))?;
        }
    }
    Ok(())
}

impl<'a> Objects<'a> {
    fn bound(&self, id: ResourceId) -> VkResult<Bound<'a>> {
        let resource = self.call.find(self.resources, id)?;
        require!(self.call, resource.info.binding.is_some(), "{id:?} is not bound");
        let (handle, offset) = resource.info.binding.ok_or(REFUSED)?;
        let memory = self.call.find(self.memories, handle)?;
        Ok(Bound { id, resource, handle, memory, offset })
    }

    fn ends(
        &self,
        source: impl Into<ResourceId>,
        target: impl Into<ResourceId>,
    ) -> VkResult<(Bound<'a>, Bound<'a>)> {
        let (source, target) = (self.bound(source.into())?, self.bound(target.into())?);
        for (bound, end, usage) in
            [(&source, End::Source, "TRANSFER_SRC"), (&target, End::Destination, "TRANSFER_DST")]
        {
            check!(
                self.call,
                bound.resource.info.usage & end as u64 != 0,
                "{:?} lacks {usage} usage",
                bound.id
            );
        }
        Ok((source, target))
    }

    fn copy(&self, command: &Command, written: &mut Ranges) -> VkResult<()> {
        let mut windows = Vec::new();
        let (source, target) = match command {
            Command::CopyBuffer(source, target, regions) => {
                let line = |r: &vk::BufferCopy| {
                    (Window::line(r.src_offset, r.size), Window::line(r.dst_offset, r.size))
                };
                windows.extend(regions.iter().map(line));
                self.ends(*source, *target)?
            }
            Command::CopyImage(from, to, regions) => {
                let (source, target) = self.ends(from.0, to.0)?;
                for region in regions {
                    windows.extend(self.image_to_image(
                        (&source, from.1),
                        (&target, to.1),
                        region,
                    )?);
                }
                (source, target)
            }
            Command::CopyBufferToImage(buffer, image, regions) => {
                for region in regions {
                    windows.push(self.buffer_and_image(*image, End::Destination, region)?);
                }
                self.ends(*buffer, image.0)?
            }
            Command::CopyImageToBuffer(image, buffer, regions) => {
                for region in regions {
                    let (in_buffer, in_image) =
                        self.buffer_and_image(*image, End::Source, region)?;
                    windows.push((in_image, in_buffer));
                }
                self.ends(image.0, *buffer)?
            }
            Command::Barrier(_) => return Ok(()),
        };
        require!(self.call, !windows.is_empty(), "there are no regions");
        self.move_bytes(&source, &target, &windows, written)
    }

    /// Checks the region and the layout of one plane, and gives its bytes.
    fn image_window(
        &self,
        (bound, layout): (&Bound, Layout),
        end: End,
        plane: usize,
        (layers, offset): (&vk::ImageSubresourceLayers, vk::Offset3D),
        extent: [u64; 3],
    ) -> VkResult<Window> {
        let (id, image) = (bound.id, bound.image()?);
        let window = image.geometry.window(plane, layers, offset, extent);
        let level = layers.mip_level;
        require!(
            self.call,
            window.is_some(),
            "{extent:?} texels at {offset:?} of level {level} are outside {id:?} or split a block"
        );
        let best = if end == End::Source {
            Layout::TRANSFER_SRC_OPTIMAL
        } else {
            Layout::TRANSFER_DST_OPTIMAL
        };
        check!(
            self.call,
            layout == best || layout == Layout::GENERAL,
            "layout {layout:?} does not suit a copy's {end:?}"
        );
        let mut layers = span(layers.base_array_layer, layers.layer_count, image.geometry.layers)
            .ok_or(REFUSED)?;
        layers.all(|layer| {
            let actual = image.layout((plane, level, layer));
            check!(self.call, actual == layout, "{id:?} is in layout {actual:?}, not {layout:?}")
        });
        window.ok_or(REFUSED)
    }

    fn image_to_image(
        &self,
        source: (&Bound, Layout),
        target: (&Bound, Layout),
        region: &vk::ImageCopy,
    ) -> VkResult<Vec<(Window, Window)>> {
        let (from, to) = (&source.0.image()?.geometry, &target.0.image()?.geometry);
        let from_planes = from.select(region.src_subresource.aspect_mask);
        let to_planes = to.select(region.dst_subresource.aspect_mask);
        let paired = !from_planes.is_empty() && from_planes.len() == to_planes.len();
        require!(self.call, paired, "the aspect masks do not select matching planes");
        let [width, height, depth] = texels(region.extent);
        // Between a 3D image and a layered one, the depth counts the layers of the latter.
        let depth_in =
            |is_3d: bool, other_is_3d: bool| if !is_3d && other_is_3d { 1 } else { depth };
        let pair = |(from_plane, to_plane): (usize, usize)| {
            let (a, b) = (from.planes[from_plane].block, to.planes[to_plane].block);
            let scaled = |length: u64, axis: usize| {
                if a == b { length } else { length.div_ceil(a[axis]) * b[axis] }
            };
            let extent = [width, height, depth_in(from.is_3d, to.is_3d)];
            let read = self.image_window(
                source,
                End::Source,
                from_plane,
                (&region.src_subresource, region.src_offset),
                extent,
            )?;
            let extent = [scaled(width, 0), scaled(height, 1), depth_in(to.is_3d, from.is_3d)];
            let write = self.image_window(
                target,
                End::Destination,
                to_plane,
                (&region.dst_subresource, region.dst_offset),
                extent,
            )?;
            let same = (read.row_bytes, read.rows, read.slices)
                == (write.row_bytes, write.rows, write.slices);
            require!(self.call, same, "the two ends differ in texel size or layer count");
            Ok((read, write))
        };
        from_planes.into_iter().zip(to_planes).map(pair).collect()
    }

    /// The region's bytes in the buffer, then in the image.
    fn buffer_and_image(
        &self,
        (image, layout): ImageIn,
        end: End,
        region: &vk::BufferImageCopy,
    ) -> VkResult<(Window, Window)> {
        let bound = self.bound(image.into())?;
        let geometry = &bound.image()?.geometry;
        let planes = geometry.select(region.image_subresource.aspect_mask);
        require!(
            self.call,
            planes.len() == 1,
            "the aspect mask must select one plane of {:?}",
            bound.id
        );
        let extent = texels(region.image_extent);
        let in_image = self.image_window(
            (&bound, layout),
            end,
            planes[0],
            (&region.image_subresource, region.image_offset),
            extent,
        )?;
        let Plane { block, block_bytes, .. } = geometry.planes[planes[0]];
        let or_tight = |length: u32, tight| if length == 0 { tight } else { u64::from(length) };
        let (width, height) = (
            or_tight(region.buffer_row_length, extent[0]),
            or_tight(region.buffer_image_height, extent[1]),
        );
        require!(
            self.call,
            width >= extent[0] && height >= extent[1],
            "the buffer's rows or slices are smaller than the region"
        );
        let row_pitch = width.div_ceil(block[0]) * block_bytes;
        let slice_pitch = row_pitch.saturating_mul(height.div_ceil(block[1]));
        Ok((Window { offset: region.buffer_offset, row_pitch, slice_pitch, ..in_image }, in_image))
    }

    fn move_bytes(
        &self,
        source: &Bound,
        target: &Bound,
        windows: &[(Window, Window)],
        written: &mut Ranges,
    ) -> VkResult<()> {
        // As offsets in the two memory objects, and a size.
        let mut runs: Vec<(u64, u64, u64)> = Vec::new();
        for (read, write) in windows {
            for (bound, window) in [(source, read), (target, write)] {
                let (id, size, offset) = (bound.id, bound.resource.info.size, window.offset);
                let inside = window.end().is_some_and(|end| end <= size);
                require!(
                    self.call,
                    inside,
                    "the region at {offset} is empty or outside {id:?} of {size} bytes"
                );
            }
            for (from, to) in read.row_offsets().zip(write.row_offsets()) {
                let (from, to) = (source.offset + from, target.offset + to);
                match runs.last_mut() {
                    Some((a, b, size)) if (*a + *size, *b + *size) == (from, to) => {
                        *size += read.row_bytes
                    }
                    _ => runs.push((from, to, read.row_bytes)),
                }
            }
        }
        let (from_id, to_id) = (source.id, target.id);
        let touches = |ranges: &Ranges, &(from, to, size): &(u64, u64, u64)| {
            ranges.overlaps(source.handle, from, size) || ranges.overlaps(target.handle, to, size)
        };
        let hazard = runs.iter().any(|run| touches(written, run));
        check!(
            self.call,
            !hazard,
            "the copy from {from_id:?} to {to_id:?} touches bytes that an earlier transfer wrote, with no barrier between"
        );

        let (mut targets, mut overlap) = (Ranges::default(), false);
        for &(_, to, size) in &runs {
            overlap |= targets.overlaps(target.handle, to, size);
            targets.insert(target.handle, to, size);
        }
        overlap |= runs.iter().any(|&(from, _, size)| targets.overlaps(source.handle, from, size));
        check!(
            self.call,
            !overlap,
            "regions of the copy from {from_id:?} to {to_id:?} overlap in memory"
        );

        for (from, to, size) in runs {
            target.memory.contents.copy_from(to, &source.memory.contents, from, size)?;
            written.insert(target.handle, to, size);
        }
        Ok(())
    }
}

impl<'a> Bound<'a> {
    fn image(&self) -> VkResult<&'a Image> {
        self.resource.image.as_ref().ok_or(REFUSED)
    }
}

fn texels(extent: vk::Extent3D) -> [u64; 3] {
    [extent.width, extent.height, extent.depth].map(u64::from)
}

fn apply_barrier(
    call: &Call,
    barrier: &Barrier,
    resources: &mut HashMap<ResourceId, Resource>,
    memories: &HashMap<vk::DeviceMemory, Memory>,
    written: &mut Ranges,
) -> VkResult<()> {
    let objects = Objects { call, resources, memories };
    match barrier.scope {
        Scope::Everything if barrier.orders_writes => *written = Ranges::default(),
        Scope::Everything => {}
        Scope::Buffer { buffer, offset, size } => {
            let bound = objects.bound(buffer.into())?;
            let total = bound.resource.info.size;
            let size = if size == vk::WHOLE_SIZE { total.saturating_sub(offset) } else { size };
            require!(
                call,
                size > 0 && fits(offset, size, total),
                "{size} bytes at {offset} are outside {:?}",
                bound.id
            );
            if barrier.orders_writes {
                written.remove(bound.handle, bound.offset + offset, size);
            }
        }
        Scope::Image { image, range, old, new } => {
            let bound = objects.bound(image.into())?;
            let subresources = subresources(call, &bound, &range)?;
            let (id, image) = (bound.id, bound.image()?);
            let enterable =
                old == new || !matches!(new, Layout::UNDEFINED | Layout::PREINITIALIZED);
            require!(call, enterable, "{id:?} cannot go to layout {new:?}");
            let mut layouts = subresources.iter().map(|&subresource| image.layout(subresource));
            if let Some(actual) = layouts.find(|&actual| old != Layout::UNDEFINED && actual != old)
            {
                call.violate(format_args!("{id:?} is in layout {actual:?}, not {old:?}"));
            }
            for &(plane, level, layer) in &subresources {
                let (offset, size) = image.geometry.subresource(plane, level, layer);
                if barrier.orders_writes {
                    written.remove(bound.handle, bound.offset + offset, size);
                }
                // A real GPU may discard what an image held when told its layout is undefined.
                if old == Layout::UNDEFINED && image.layout((plane, level, layer)) != old {
                    bound.memory.contents.zero(bound.offset + offset, size)?;
                }
            }
            if let Some(image) = resources.get_mut(&id).and_then(|resource| resource.image.as_mut())
            {
                image
                    .layouts
                    .extend(subresources.into_iter().map(|subresource| (subresource, new)));
            }
        }
    }
    Ok(())
}

/// As plane, level and layer.
fn subresources(
    call: &Call,
    bound: &Bound,
    range: &vk::ImageSubresourceRange,
) -> VkResult<Vec<(usize, u32, u32)>> {
    let geometry = &bound.image()?.geometry;
    let levels = span(range.base_mip_level, range.level_count, geometry.levels).unwrap_or_default();
    let layers =
        span(range.base_array_layer, range.layer_count, geometry.layers).unwrap_or_default();
    let mut all = Vec::new();
    for plane in geometry.select(range.aspect_mask) {
        for level in levels.clone() {
            all.extend(layers.clone().map(|layer| (plane, level, layer)));
        }
    }
    require!(call, !all.is_empty(), "{range:?} is outside {:?}", bound.id);
    Ok(all)
}
