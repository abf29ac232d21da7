//! Exporting to Win32 handles. Vulkan gives one NT handle for each memory object and type, so that
//! one is kept until the memory is freed, and the program gets duplicates.

use std::collections::HashMap;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as Types, HANDLE, Result as Code};
use parking_lot::Mutex;
use vma_core::vma_compat::Key;

use crate::allocator::{Allocator, call};
use crate::outcome::{Failure, Out, given, preset};

/// Windows' own calls, from `vma_rs.c`, where the header has the extension.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Handles {
    /// Takes a handle and a process, and gives null on failure.
    duplicate: Option<extern "C" fn(HANDLE, HANDLE) -> HANDLE>,
    close: Option<extern "C" fn(HANDLE)>,
}

pub struct Exports {
    calls: Handles,
    kept: Mutex<HashMap<vk::DeviceMemory, HashMap<Types, HANDLE>>>,
    /// Held while a handle is fetched. Fetching locks a pool, which may then free memory.
    turn: Mutex<()>,
}

impl Exports {
    pub fn new(calls: Handles) -> Self {
        Self { calls, kept: Mutex::default(), turn: Mutex::default() }
    }

    /// Closes the handles of memory that is about to be freed.
    pub fn close(&self, memory: vk::DeviceMemory) {
        if let Some(close) = self.calls.close {
            let kept = self.kept.lock().remove(&memory).unwrap_or_default();
            kept.into_values().for_each(|handle| close(handle));
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetMemoryWin32Handle2(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    kind: Types,
    process: HANDLE,
    out: Out<HANDLE>,
) -> Code {
    call(allocator, "vmaGetMemoryWin32Handle", Code::ERROR_FEATURE_NOT_PRESENT, |allocator| {
        let (out, exports) = (preset(out, 0)?, &allocator.exports);
        let vma_core::Allocation { id, memory, .. } =
            allocator.vma.place(given(allocation)?)?.allocation;
        // These are global names, which are neither duplicated nor closed.
        if kind.intersects(Types::OPAQUE_WIN32_KMT | Types::D3D11_TEXTURE_KMT) {
            *out = allocator.vma.export_win32_handle(id, kind)?;
            return Ok(());
        }
        let _turn = exports.turn.lock();
        let kept = exports.kept.lock().get(&memory).and_then(|kept| kept.get(&kind).copied());
        let handle = kept.map_or_else(|| allocator.vma.export_win32_handle(id, kind), Ok)?;
        exports.kept.lock().entry(memory).or_default().insert(kind, handle);
        *out = given(exports.calls.duplicate)?(handle, process);
        if *out == 0 {
            Err(Failure::misuse("DuplicateHandle failed; check the process"))
        } else {
            Ok(())
        }
    })
}
