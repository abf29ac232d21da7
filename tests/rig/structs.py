"""Vulkan's structs and handles through ctypes, as a caller's own Vulkan code has them."""

import ctypes
from ctypes import c_int32, c_uint32, c_uint64, c_void_p

from pyvma import AllocationFlags, BufferUsage, Device
from rig.scenarios import STORAGE

HOST = AllocationFlags.HOST_ACCESS_RANDOM
ADDRESSED = STORAGE | BufferUsage.SHADER_DEVICE_ADDRESS
FLAGS, EXPORT, EXTERNAL_BUFFER, PRIORITY = 1000060000, 1000072002, 1000072000, 1000238001
MASK, ADDRESS, CAPTURE, ZEROED = 1, 2, 4, 8
PROFILE = {
    "heaps": [{"size": 1 << 30, "flags": 1}],
    "types": [{"heap": 0, "flags": 1}, {"heap": 0, "flags": 7}],
}
GET_PROC_ADDR = ctypes.CFUNCTYPE(c_void_p, c_void_p, ctypes.c_char_p)


def struct(structure_type, **fields):
    """A maker of ctypes structs that begin with sType and pNext."""

    class Struct(ctypes.Structure):
        _fields_ = (("sType", c_int32), ("pNext", c_void_p), *fields.items())

    return lambda **values: Struct(**{"sType": structure_type} | values)


buffer_info = struct(
    12, flags=c_uint32, size=c_uint64, usage=c_uint32, sharing=c_int32, count=c_uint32, of=c_void_p
)
usage2_info = struct(1000470006, usage=c_uint64)
export_info = struct(1000072002, handleTypes=c_uint32)
priority_info = struct(1000238001, priority=ctypes.c_float)
flags_info = struct(FLAGS, flags=c_uint32, mask=c_uint32)


def borrow(owner, convert=int, with_queue=False, **options):
    """The same device again, as a caller's own."""
    if with_queue:
        options |= {"queue": owner.queue, "queue_family": owner.queue_family}
    if owner.simulator:
        options.setdefault(
            "get_instance_proc_addr", convert(owner.simulator.get_instance_proc_addr)
        )
    handles = map(convert, (owner.instance, owner.physical_device, owner.handle))
    return Device.from_handles(*handles, **{"api_version": owner.api_version} | options)
