//! The keyword options that every allocating call takes.

mod create_info;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use vma_core::ash::vk;
use vma_core::{AllocationOptions, Import, MemoryUsage};

pub use create_info::{Description, advise_on_data, sides};

use crate::allocator::Allocator;
use crate::convert::{
    self, Float, Handle, HandleTypes, Keywords, MemoryUsageNumber, Properties, U64, bits,
    each_keyword,
};
use crate::pool::Pool;

/// Answers a field of VmaAllocationCreateInfo with the option's name. It knows no other keyword.
fn refuse_vma_name(name: &str) -> PyResult<bool> {
    let ours = match name {
        "usage" => "memory_usage",
        "requiredFlags" => "required",
        "preferredFlags" => "preferred",
        _ => return Ok(false),
    };
    Err(PyTypeError::new_err(format!(
        "unexpected keyword argument {name:?}; for VMA's {name}, write {ours}="
    )))
}

fn properties(value: &Bound<'_, PyAny>) -> PyResult<vk::MemoryPropertyFlags> {
    value.extract::<Properties>().map(|number| vk::MemoryPropertyFlags::from_raw(number.0))
}

/// Parsed options. They borrow from the keywords, which outlive the call.
#[derive(Default)]
pub struct Options {
    core: AllocationOptions<'static>,
    pub name: Option<PyBackedStr>,
    pub user_data: Option<Py<PyAny>>,
    imports: bool,
}

impl Options {
    pub fn parse(allocator: &Bound<'_, Allocator>, keywords: Keywords) -> PyResult<Self> {
        Self::parse_with(allocator, keywords, |_, _| Ok(false))
    }

    /// `other` is offered the keywords that are not options.
    pub fn parse_with<'py>(
        allocator: &Bound<'_, Allocator>,
        keywords: Keywords<'_, 'py>,
        mut other: impl FnMut(&str, &Bound<'py, PyAny>) -> PyResult<bool>,
    ) -> PyResult<Self> {
        let mut options = Self::default();
        each_keyword(keywords, |name, value| {
            Ok(options.take(allocator, name, value)?
                || other(name, value)?
                || refuse_vma_name(name)?)
        })?;
        Ok(options)
    }

    fn take(
        &mut self,
        allocator: &Bound<'_, Allocator>,
        name: &str,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<bool> {
        let core = &mut self.core;
        let given = Some(value).filter(|value| !value.is_none());
        match name {
            "memory_usage" => {
                let number = value.extract::<MemoryUsageNumber>()?.0;
                core.memory_usage = MemoryUsage::from_raw(number).ok_or_else(|| {
                    PyValueError::new_err(format!("{number} is not a MemoryUsage"))
                })?;
            }
            "flags" => core.flags = convert::flags(value.extract()?),
            "required" => core.required = properties(value)?,
            "preferred" => core.preferred = properties(value)?,
            "memory_type_bits" => core.memory_type_bits = given.map_or(Ok(0), bits)?,
            "pool" => {
                core.pool =
                    given.map(|pool| pool.cast::<Pool>()?.get().id_in(allocator)).transpose()?
            }
            "min_alignment" => core.min_alignment = value.extract::<U64>()?.0,
            "priority" => {
                core.priority = value.extract::<Option<Float>>()?.map(|value| value.0 as f32)
            }
            "movable" => core.movable = value.extract()?,
            "name" => self.name = value.extract()?,
            "user_data" => self.user_data = given.map(|value| value.clone().unbind()),
            "export" => {
                core.export =
                    vk::ExternalMemoryHandleTypeFlags::from_raw(value.extract::<HandleTypes>()?.0)
            }
            // SAFETY: the chain's object outlives the call; raw pointers are the caller's to get right.
            "next" => *core = unsafe { core.next(convert::chain(given)?) },
            "import_fd" => given.map_or(Ok(()), |fd| self.import(file_descriptor(fd)?))?,
            "import_win32_handle" => given.map_or(Ok(()), |handle| {
                self.import(Import::Win32Handle(handle.extract::<Handle>()?.0 as _))
            })?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn import(&mut self, import: Import<'static>) -> PyResult<()> {
        if std::mem::replace(&mut self.imports, true) {
            return Err(PyValueError::new_err("an allocation can import only one thing"));
        }
        // SAFETY: handles are the caller's to get right, and host memory is kept until it is freed.
        self.core = unsafe { self.core.import(import) };
        Ok(())
    }

    pub fn core(&self) -> AllocationOptions<'_> {
        let mut core: AllocationOptions<'_> = self.core;
        core.name = self.name.as_deref();
        core
    }
}

#[cfg(unix)]
fn file_descriptor(value: &Bound<'_, PyAny>) -> PyResult<Import<'static>> {
    let fd = convert::enumeration(value)?;
    if fd < 0 {
        return Err(PyValueError::new_err(format!("{fd} is not a file descriptor")));
    }
    // SAFETY: it is only duplicated, during this call, which fails cleanly if it is not open.
    Ok(Import::Fd(unsafe { std::os::fd::BorrowedFd::borrow_raw(fd) }))
}

#[cfg(not(unix))]
fn file_descriptor(_: &Bound<'_, PyAny>) -> PyResult<Import<'static>> {
    Err(PyValueError::new_err("file descriptors can be imported only on Unix"))
}
