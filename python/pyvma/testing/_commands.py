"""A one-shot Vulkan command buffer through ctypes, on a simulated or a real device."""

import ctypes
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import Structure, byref, c_char_p, c_int32, c_uint32, c_uint64, c_void_p
from typing import Any

from pyvma import Buffer, Device, Image, ImageLayout, OutOfDeviceMemoryError, VulkanError
from pyvma.testing._faults import OUT_OF_MEMORY

if sys.platform == "win32":
    _prototype = ctypes.WINFUNCTYPE
else:
    _prototype = ctypes.CFUNCTYPE

_ALL_COMMANDS, _COLOR, _NO_FAMILY = 0x10000, 1, 0xFFFFFFFF


def _structure(kind: int, *members: Any) -> Any:
    """A pointer to a Vulkan structure of this sType, with no pNext."""
    values = (c_uint32(kind), c_void_p(), *members)
    fields: list[Any] = [(f"member{index}", type(value)) for index, value in enumerate(values)]
    return byref(_structure_type(tuple(fields))(*values))


@functools.cache
def _structure_type(fields: Any) -> Any:
    return type("VulkanStructure", (Structure,), {"_fields_": fields})


class Commands:
    """A command buffer that is recording. `recording` makes one."""

    def __init__(self, device: Device, handle: int | None = None) -> None:
        self.device, self.handle = device, c_void_p(handle)
        self._lookup = _prototype(c_void_p, c_void_p, c_char_p)(device._get_instance_proc_addr)

    def call(self, name: str, *arguments: Any, returns: bool = True) -> None:
        """Calls an entry point, and raises what pyvma would if it fails."""
        types = [
            type(one) if isinstance(one, c_uint32 | c_uint64) else c_void_p for one in arguments
        ]
        address = self._lookup(self.device.instance, name.encode())
        result = _prototype(c_int32 if returns else None, *types)(address)(*arguments)
        if result in OUT_OF_MEMORY:
            raise OutOfDeviceMemoryError(f"{name} failed with VkResult {result}")
        if result:
            raise VulkanError(f"{name} failed with VkResult {result}", result)

    def make_general(self, image: Image) -> None:
        """Records a new colour image's transition to the GENERAL layout."""
        self.transition(image, ImageLayout.GENERAL, _COLOR)

    def transition(self, image: Image, layout: int, aspects: int) -> None:
        """Records the transition of a new image of one level and layer."""
        access = (0, 0, ImageLayout.UNDEFINED, layout)
        barrier = _structure(
            45,  # VkImageMemoryBarrier
            *map(c_uint32, (*access, _NO_FAMILY, _NO_FAMILY)),
            c_uint64(image.handle),
            *map(c_uint32, (aspects, 0, 1, 0, 1)),
        )
        stages, none = map(c_uint32, (_ALL_COMMANDS, _ALL_COMMANDS, 0)), (c_uint32(0), None)
        arguments = (self.handle, *stages, *none, *none, c_uint32(1), barrier)
        self.call("vkCmdPipelineBarrier", *arguments, returns=False)

    def copy_within(self, buffer: Buffer, offset: int, target_offset: int, size: int) -> None:
        """Records a copy from one part of a buffer to another."""
        handle, region = c_uint64(buffer.handle), (c_uint64 * 3)(offset, target_offset, size)
        self.call(
            "vkCmdCopyBuffer", self.handle, handle, handle, c_uint32(1), region, returns=False
        )

    def submit(self) -> None:
        """Ends the recording, runs it on the device's queue and waits."""
        self.call("vkEndCommandBuffer", self.handle)
        none, buffers = (c_uint32(0), c_void_p()), c_void_p(ctypes.addressof(self.handle))
        batch = _structure(4, *none, c_void_p(), c_uint32(1), buffers, *none)  # VkSubmitInfo
        self.call("vkQueueSubmit", self.device.queue, c_uint32(1), batch, c_uint64(0))
        self.call("vkQueueWaitIdle", self.device.queue)


@contextmanager
def recording(device: Device) -> Iterator[Commands]:
    """A new command buffer of a device that has a queue. Leaving destroys it."""
    commands, pool = Commands(device), c_uint64()
    info = _structure(39, c_uint32(0), c_uint32(device.queue_family or 0))  # command pool
    commands.call("vkCreateCommandPool", device.handle, info, None, byref(pool))
    try:
        info = _structure(40, pool, c_uint32(0), c_uint32(1))  # one primary command buffer
        commands.call("vkAllocateCommandBuffers", device.handle, info, byref(commands.handle))
        info = _structure(42, c_uint32(1), c_void_p())  # begin, for one submission
        commands.call("vkBeginCommandBuffer", commands.handle, info)
        yield commands
    finally:
        commands.call("vkDestroyCommandPool", device.handle, pool, None, returns=False)
