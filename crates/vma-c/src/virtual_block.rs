//! `VmaVirtualBlock`.

use std::ffi::{c_char, c_void};
use std::ops::Deref;
use std::ptr::{NonNull, null_mut, with_exposed_provenance_mut};

use ash::vk::{self, Result as Code};
use vma_core::{Algorithm, AllocationFlags as Flags, VirtualBlock, VirtualBlockOptions};

use crate::host::Host;
use crate::options::{STRATEGIES, flags};
use crate::outcome::{Failure, Log, MISUSE, Out, Result, Topic, given, preset};
use crate::statistics::{Brief, Detailed};

const LINEAR: u32 = 0x1;

struct Block {
    core: VirtualBlock,
    log: Log,
    host: Host,
}

/// `VmaVirtualBlockCreateInfo`.
#[repr(C)]
struct BlockInfo<'a> {
    size: u64,
    flags: u32,
    callbacks: Option<&'a vk::AllocationCallbacks<'static>>,
}

/// `VmaVirtualAllocationCreateInfo`.
#[repr(C)]
struct CreateInfo {
    size: u64,
    alignment: u64,
    flags: u32,
    user_data: *mut c_void,
}

/// `VmaVirtualAllocationInfo`.
#[repr(C)]
struct Info {
    offset: u64,
    size: u64,
    user_data: *mut c_void,
}

/// Runs the body of a call on a block, shared or not.
#[inline(always)]
fn call<B: Deref<Target = Block>>(
    block: Option<B>,
    name: &str,
    body: impl FnOnce(B) -> Result,
) -> Code {
    let log = block.as_ref().map_or(Log::default(), |block| block.log);
    log.guard(name, MISUSE, || {
        body(block.ok_or_else(|| Failure::misuse("the virtual block is null"))?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCreateVirtualBlock(
    info: Option<&BlockInfo>,
    out: Out<Option<NonNull<Block>>>,
    log: Log,
) -> Code {
    log.guard("vmaCreateVirtualBlock", Code::ERROR_INITIALIZATION_FAILED, || {
        let (out, info) = (preset(out, None)?, given(info)?);
        let algorithm = if info.flags & LINEAR == 0 { Algorithm::Tlsf } else { Algorithm::Linear };
        let core =
            VirtualBlock::new(info.size, &VirtualBlockOptions::default().algorithm(algorithm))?;
        let host = Host::new(info.callbacks);
        *out = Some(host.create(|_| Ok(Block { core, log, host }))?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaDestroyVirtualBlock(block: Option<NonNull<Block>>) -> Code {
    let Some(address) = block else { return Code::SUCCESS };
    // SAFETY: the caller's promise.
    let Block { core, log, host } = unsafe { address.as_ref() };
    let (left, log, host) = (core.counts().allocation_count, *log, *host);
    log.guard("vmaDestroyVirtualBlock", MISUSE, || {
        if left > 0 {
            let message = format!("vmaDestroyVirtualBlock: {left} allocation(s) were never freed");
            log.write(Topic::Leak, &message);
        }
        // SAFETY: as above.
        unsafe { host.destroy(address) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaVirtualAllocate(
    block: Option<&mut Block>,
    info: Option<&CreateInfo>,
    out: Out<u64>,
    offset: Out<u64>,
) -> Code {
    call(block, "vmaVirtualAllocate", |Block { core, .. }| {
        let offset = preset(offset, u64::MAX).ok();
        let (out, info) = (preset(out, 0)?, given(info)?);
        let flags = flags(info.flags, STRATEGIES | Flags::UPPER_ADDRESS);
        let made = core.allocate(info.size, info.alignment, flags)?;
        if !info.user_data.is_null() {
            core.set_user_data(made.id, info.user_data.expose_provenance() as u64)?;
        }
        *out = core.key(made.id);
        offset.into_iter().for_each(|offset| *offset = made.offset);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaVirtualFree(block: Option<&mut Block>, key: u64) -> Code {
    if key == 0 {
        return Code::SUCCESS;
    }
    call(block, "vmaVirtualFree", |Block { core, .. }| Ok(core.free(core.id(key)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaClearVirtualBlock(block: Option<&mut Block>) -> Code {
    call(block, "vmaClearVirtualBlock", |block| {
        block.core.clear();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetVirtualAllocationInfo(
    block: Option<&Block>,
    key: u64,
    out: Out<Info>,
) -> Code {
    call(block, "vmaGetVirtualAllocationInfo", |Block { core, .. }| {
        let out = preset(out, Info { offset: 0, size: 0, user_data: null_mut() })?;
        let found = core.allocation(core.id(key)?)?;
        let user_data = with_exposed_provenance_mut(core.user_data(found.id)? as usize);
        *out = Info { offset: found.offset, size: found.size, user_data };
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaSetVirtualAllocationUserData(
    block: Option<&mut Block>,
    key: u64,
    user_data: *mut c_void,
) -> Code {
    call(block, "vmaSetVirtualAllocationUserData", |Block { core, .. }| {
        Ok(core.set_user_data(core.id(key)?, user_data.expose_provenance() as u64)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetVirtualBlockStatistics(block: Option<&Block>, out: Out<Brief>) -> Code {
    call(block, "vmaGetVirtualBlockStatistics", |block| {
        preset(out, block.core.counts().into()).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCalculateVirtualBlockStatistics(
    block: Option<&Block>,
    out: Out<Detailed>,
) -> Code {
    call(block, "vmaCalculateVirtualBlockStatistics", |block| {
        preset(out, block.core.statistics().into()).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaBuildVirtualBlockStatsString(
    block: Option<&Block>,
    out: Out<*mut c_char>,
    is_detailed: vk::Bool32,
) -> Code {
    call(block, "vmaBuildVirtualBlockStatsString", |block| {
        let out = preset(out, null_mut())?;
        *out = block.host.string(&block.core.dump_alone(is_detailed != vk::FALSE))?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFreeVirtualBlockStatsString(block: Option<&Block>, text: *mut c_char) -> Code {
    call(block, "vmaFreeVirtualBlockStatsString", |block| {
        // SAFETY: the caller's promise.
        unsafe { block.host.free_string(text) };
        Ok(())
    })
}
