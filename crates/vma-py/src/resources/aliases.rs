//! The methods of `pyvma.Allocation` that make buffers and images over it.

use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::{Buffer, Image, Resource};
use crate::allocation::Allocation;
use crate::convert::{self, Int, U64};
use crate::options::Description;

#[pymethods]
impl Allocation {
    /// Create a buffer over part of this allocation. It is destroyed with it, if not before.
    #[pyo3(signature = (size, usage = None, *, offset = Int(0), **keywords), text_signature = "($self, size, usage=None, *, offset=0, **keywords)")]
    fn create_aliasing_buffer(
        this: &Bound<'_, Self>,
        size: &Bound<'_, PyAny>,
        usage: Option<convert::BufferUsage>,
        offset: U64,
        keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Buffer> {
        let info = Description::of_buffer(size, usage)?
            .with_all(keywords, Description::take_buffer_keyword)?;
        let Self { id, allocator, .. } = this.get();
        let (buffer, interrupts) = allocator.get().interruptible_call(this.py(), |core, _| {
            core?.create_aliasing_buffer(*id, offset.0, &info)
        })?;
        interrupts.return_or_undo(Buffer(Resource::alias(buffer.id, this)), |made| {
            made.0.destroy(this.py())
        })
    }

    /// Create an image over part of this allocation. It is destroyed with it, if not before.
    #[pyo3(signature = (extent, format = None, usage = None, *, offset = Int(0), **keywords))]
    #[pyo3(text_signature = "($self, extent, format=None, usage=None, *, offset=0, **keywords)")]
    fn create_aliasing_image(
        this: &Bound<'_, Self>,
        extent: &Bound<'_, PyAny>,
        format: Option<convert::Format>,
        usage: Option<convert::ImageUsage>,
        offset: U64,
        keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Image> {
        let info = Description::of_image(extent, format, usage)?
            .with_all(keywords, Description::take_image_keyword)?;
        let Self { id, allocator, .. } = this.get();
        let (image, interrupts) = allocator.get().interruptible_call(this.py(), |core, _| {
            core?.create_aliasing_image(*id, offset.0, &info)
        })?;
        interrupts.return_or_undo(Image(Resource::alias(image.id, this)), |made| {
            made.0.destroy(this.py())
        })
    }
}
