//! `VmaPool`.

use std::ffi::{CStr, c_char, c_void};

use ash::vk::Result as Code;
use vma_core::vma_compat::Key;
use vma_core::{Algorithm, PoolId, PoolOptions};

use crate::allocator::{Allocator, call};
use crate::host::text;
use crate::options::priority;
use crate::outcome::{Failure, MISUSE, Out, Result, given, preset};

const IGNORE_GRANULARITY: u32 = 0x2;
const LINEAR: u32 = 0x4;

/// `VmaPoolCreateInfo`.
#[repr(C)]
struct CreateInfo {
    memory_type: u32,
    flags: u32,
    block_size: u64,
    min_blocks: usize,
    max_blocks: usize,
    priority: f32,
    min_alignment: u64,
    next: *const c_void,
}

impl Allocator {
    pub fn pool(&self, pool: Option<Key>) -> Result<PoolId> {
        Ok(self.vma.pool(given(pool)?)?)
    }

    fn pool_options(&self, info: &CreateInfo) -> PoolOptions {
        let mut options = PoolOptions::new(info.memory_type)
            .algorithm(if info.flags & LINEAR == 0 { Algorithm::Tlsf } else { Algorithm::Linear })
            .ignore_granularity(info.flags & IGNORE_GRANULARITY != 0)
            .min_blocks(info.min_blocks)
            .min_alignment(info.min_alignment);
        options.block_size = Some(info.block_size).filter(|&size| size > 0);
        options.max_blocks = Some(info.max_blocks).filter(|&most| !matches!(most, 0 | usize::MAX));
        if self.has_priorities {
            options.priority = priority(info.priority);
        }
        // SAFETY: the caller's promise.
        unsafe { options.next(info.next) }
    }
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCreatePool(
    allocator: Option<&Allocator>,
    info: Option<&CreateInfo>,
    out: Out<Option<Key>>,
) -> Code {
    call(allocator, "vmaCreatePool", Code::ERROR_INITIALIZATION_FAILED, |allocator| {
        let (out, info, core) = (preset(out, None)?, given(info)?, allocator.core());
        if !allocator.vma.is_usable(info.memory_type) {
            let why = format!("memory type {} is absent or not enabled", info.memory_type);
            return Err(Failure::coded(Code::ERROR_FEATURE_NOT_PRESENT, why));
        }
        let id = core.create_pool(allocator.pool_options(info))?;
        *out = Key::of_pool(id);
        if out.is_none() {
            core.close_pool(id)?;
            return Err(Failure::answer(Code::ERROR_TOO_MANY_OBJECTS));
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaDestroyPool(allocator: Option<&Allocator>, pool: Option<Key>) -> Code {
    if pool.is_none() {
        return Code::SUCCESS;
    }
    call(allocator, "vmaDestroyPool", MISUSE, |allocator| {
        let id = allocator.pool(pool)?;
        allocator.core().close_pool(id)?;
        allocator.pool_names.lock().remove(&id);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCheckPoolCorruption(allocator: Option<&Allocator>, pool: Option<Key>) -> Code {
    call(allocator, "vmaCheckPoolCorruption", MISUSE, |allocator| {
        let id = allocator.pool(pool)?;
        allocator.core().check_pool_corruption(id).map_err(Failure::unless_unsupported)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetPoolName(
    allocator: Option<&Allocator>,
    pool: Option<Key>,
    out: Out<*const c_char>,
) -> Code {
    call(allocator, "vmaGetPoolName", MISUSE, |allocator| {
        let (out, id) = (preset(out, std::ptr::null())?, allocator.pool(pool)?);
        if let Some(name) = allocator.pool_names.lock().get(&id) {
            *out = name.as_ptr();
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaSetPoolName(
    allocator: Option<&Allocator>,
    pool: Option<Key>,
    name: *const c_char,
) -> Code {
    call(allocator, "vmaSetPoolName", MISUSE, |allocator| {
        // SAFETY: the caller's promise. It is copied at once, since it may be the old name.
        let (id, name) = (allocator.pool(pool)?, unsafe { text(name) }.map(CStr::to_owned));
        let shown = name.as_deref().map(CStr::to_string_lossy);
        allocator.core().set_pool_name(id, shown.as_deref())?;
        let mut names = allocator.pool_names.lock();
        match name {
            Some(name) => names.insert(id, name),
            None => names.remove(&id),
        };
        Ok(())
    })
}
