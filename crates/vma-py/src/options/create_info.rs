//! What describes a buffer or an image: plain values and keywords, or a Vulkan create-info.

use crate::convert::{
    self, BufferUsage, ImageUsage, Keywords, Layout, Tiling, U64, bits, each_keyword, enumeration,
};
use crate::python;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use vma_core::ash::vk;
use vma_core::{BufferInfo, ImageInfo};

fn families(value: &Bound<'_, PyAny>) -> PyResult<Vec<u32>> {
    value.try_iter()?.take(1024).map(|family| bits(&family?)).collect()
}

/// Up to four numbers of a sequence, or those of a `VkExtent` or a `VkOffset` of either size.
pub fn sides(extent: &Bound<'_, PyAny>, is_offset: bool) -> PyResult<Vec<u32>> {
    let sides = match extent.is_instance_of::<pyo3::types::PyTuple>() {
        true => extent.clone(),
        false => python::interop::sides(extent.py(), (extent, is_offset))?,
    };
    sides.try_iter()?.take(4).map(|side| bits(&side?)).collect()
}

/// A description of a buffer or an image, from plain values or from a Vulkan create-info.
pub struct Description<T> {
    pub info: T,
    pub is_raw: bool,
}

/// Whether the first argument is a create-info, which then says everything.
fn is_create_info(first: &Bound<'_, PyAny>, rest: &[bool], names: &str) -> PyResult<bool> {
    if rest.iter().all(|&given| given) {
        return Ok(false);
    }
    if rest.contains(&true)
        || first.hasattr("__index__")?
        || first.is_instance_of::<pyo3::types::PyTuple>()
    {
        return Err(PyTypeError::new_err(format!("give {names}, or a create-info alone")));
    }
    Ok(true)
}

/// Adds `advice` to an error in a first argument that may be data, since it has over `most` items.
pub fn advise_on_data(error: PyErr, first: &Bound<'_, PyAny>, most: usize, advice: &str) -> PyErr {
    let shape = PyMemoryView::from(first).and_then(|view| view.getattr("shape")?.extract());
    match shape.is_ok_and(|shape: Vec<usize>| shape.len() > 1 || shape.first() > Some(&most)) {
        true => {
            let message = format!("{}; {advice}", error.value(first.py()));
            PyErr::from_type(error.get_type(first.py()), message)
        }
        false => error,
    }
}

impl<T> Description<T> {
    /// Takes a keyword through `take`, unless a create-info has settled it.
    fn accept(
        &mut self,
        name: &str,
        take: impl FnOnce(&mut T) -> PyResult<bool>,
    ) -> PyResult<bool> {
        match take(&mut self.info)? {
            true if self.is_raw => {
                Err(PyTypeError::new_err(format!("{name} cannot go with a create-info")))
            }
            known => Ok(known),
        }
    }

    /// Takes all of the keywords, where there are no allocation options among them.
    pub fn with_all(
        mut self,
        keywords: Keywords,
        take: fn(&mut Self, &str, &Bound<'_, PyAny>) -> PyResult<bool>,
    ) -> PyResult<T> {
        each_keyword(keywords, |name, value| take(&mut self, name, value)).map(|()| self.info)
    }
}

impl Description<BufferInfo> {
    pub fn of_buffer(size: &Bound<'_, PyAny>, usage: Option<BufferUsage>) -> PyResult<Self> {
        if is_create_info(size, &[usage.is_some()], "size and usage")? {
            let raw = convert::structure(size, "VkBufferCreateInfo")?;
            // SAFETY: the argument keeps what it points to alive for the call.
            return Ok(Self { info: unsafe { BufferInfo::from_raw(&raw) }, is_raw: true });
        }
        let usage = vk::BufferUsageFlags2KHR::from_raw(usage.unwrap_or_default().0);
        Ok(Self {
            info: BufferInfo::new(size.extract::<U64>()?.0, Default::default()).usage(usage),
            is_raw: false,
        })
    }

    /// A create-info, or a small buffer of that usage.
    pub fn typical_buffer(usage: &Bound<'_, PyAny>) -> PyResult<BufferInfo> {
        if !usage.hasattr("__index__")? {
            return Ok(Self::of_buffer(usage, None)?.info);
        }
        let usage = vk::BufferUsageFlags2KHR::from_raw(usage.extract::<BufferUsage>()?.0);
        Ok(BufferInfo::new(1, Default::default()).usage(usage))
    }

    pub fn take_buffer_keyword(&mut self, name: &str, value: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.accept(name, |info| {
            match name {
                "create_flags" => info.flags = vk::BufferCreateFlags::from_raw(bits(value)?),
                "queue_families" => info.queue_families = families(value)?,
                _ => return Ok(false),
            }
            Ok(true)
        })
    }
}

impl Description<ImageInfo> {
    pub fn of_image(
        extent: &Bound<'_, PyAny>,
        format: Option<convert::Format>,
        usage: Option<ImageUsage>,
    ) -> PyResult<Self> {
        if is_create_info(extent, &[format.is_some(), usage.is_some()], "extent, format and usage")?
        {
            let raw = convert::structure(extent, "VkImageCreateInfo")?;
            // SAFETY: the argument keeps what it points to alive for the call.
            return Ok(Self { info: unsafe { ImageInfo::from_raw(&raw) }, is_raw: true });
        }
        let sides = sides(extent, false)?;
        if !(1..=3).contains(&sides.len()) {
            return Err(PyValueError::new_err(
                "extent must be (width,), (width, height) or (width, height, depth)",
            ));
        }
        let [width, height, depth] = [0, 1, 2].map(|axis| sides.get(axis).copied().unwrap_or(1));
        let format = vk::Format::from_raw(format.unwrap_or_default().0);
        let usage = vk::ImageUsageFlags::from_raw(usage.unwrap_or_default().0);
        let mut info = ImageInfo::new(vk::Extent3D { width, height, depth }, format, usage);
        if sides.len() == 1 {
            info.image_type = vk::ImageType::TYPE_1D;
        }
        Ok(Self { info, is_raw: false })
    }

    /// A create-info, or a small image of that usage in a format that every device has.
    pub fn typical_image(usage: &Bound<'_, PyAny>) -> PyResult<ImageInfo> {
        if !usage.hasattr("__index__")? {
            return Ok(Self::of_image(usage, None, None)?.info);
        }
        let usage = vk::ImageUsageFlags::from_raw(usage.extract::<ImageUsage>()?.0);
        let is_depth = usage.contains(vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT);
        let format = if is_depth { vk::Format::D16_UNORM } else { vk::Format::R8G8B8A8_UNORM };
        Ok(ImageInfo::new(vk::Extent3D { width: 1, height: 1, depth: 1 }, format, usage))
    }

    pub fn take_image_keyword(&mut self, name: &str, value: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.accept(name, |info| {
            match name {
                "image_type" => info.image_type = vk::ImageType::from_raw(enumeration(value)?),
                "mip_levels" => info.mip_levels = bits(value)?,
                "array_layers" => info.array_layers = bits(value)?,
                "samples" => info.samples = vk::SampleCountFlags::from_raw(bits(value)?),
                "tiling" => info.tiling = vk::ImageTiling::from_raw(value.extract::<Tiling>()?.0),
                "initial_layout" => {
                    info.initial_layout = vk::ImageLayout::from_raw(value.extract::<Layout>()?.0)
                }
                "create_flags" => info.flags = vk::ImageCreateFlags::from_raw(bits(value)?),
                "queue_families" => info.queue_families = families(value)?,
                _ => return Ok(false),
            }
            Ok(true)
        })
    }
}
