"""What the model knows of a GPU: what the device reports, and what only its profile says."""

import json
from typing import Any

from pyvma import AllocationFlags as Flags
from pyvma import Device, MemoryUsage
from pyvma import MemoryProperty as Property
from pyvma._profiles import profile_json
from pyvma.testing._strategies import HOST_ACCESS, PRESETS, Keywords, Profile

_AMD = Property.DEVICE_COHERENT_AMD | Property.DEVICE_UNCACHED_AMD
_SPECIAL = Property.LAZILY_ALLOCATED | Property.PROTECTED | Property.RDMA_CAPABLE_NV
_REQUIRED = {
    MemoryUsage.CPU_ONLY: Property.HOST_VISIBLE | Property.HOST_COHERENT,
    MemoryUsage.CPU_TO_GPU: Property.HOST_VISIBLE,
    MemoryUsage.GPU_TO_CPU: Property.HOST_VISIBLE,
    MemoryUsage.GPU_LAZILY_ALLOCATED: Property.LAZILY_ALLOCATED,
}
# The queue flags of graphics, compute and transfer.
_COPYING = 7


def is_automatic(request: Keywords) -> bool:
    return bool(request.get("memory_usage", MemoryUsage.AUTO) >= MemoryUsage.AUTO)


class Gpu:
    def __init__(self, device: Device, profile: Profile | None) -> None:
        is_described = device.simulator and profile is not None and profile not in PRESETS
        keys: dict[str, Any] = json.loads(profile_json(profile, PRESETS)) if is_described else {}
        self._keys = {key: value for key, value in keys.items() if value is not None}
        self._flags = [entry.flags for entry in device.memory_types]
        has_amd = "VK_AMD_device_coherent_memory" in device.extensions
        self.usable_types = [
            i for i, flags in enumerate(self._flags) if has_amd or not flags & _AMD
        ]
        self.plain_types = [i for i in self.usable_types if not self._flags[i] & (_SPECIAL | _AMD)]
        # Vulkan 1.0 enforces this limit without reporting it.
        reported = device.limits.max_memory_allocation_size
        self.largest_object: int = min(reported, keys.get("max_memory_allocation_size") or reported)
        families = self._keys.get("queue_families")
        self.family_count = len(families) if families else 1
        family = families[self._keys.get("queue_family", 0)] if families else {}
        self.can_copy = device.queue is not None and bool(family.get("flags", _COPYING) & _COPYING)
        self.can_copy_a_texel = set(family.get("min_image_transfer_granularity") or [1]) == {1}
        self.has_protected = any(flags & Property.PROTECTED for flags in self._flags)

    def resource_bits(self, form: str, *, is_protected: bool = False) -> int:
        """The memory types that a "buffer" or an "image" accepts."""
        wanted = Property.PROTECTED if is_protected else 0
        special = Property.PROTECTED | Property.LAZILY_ALLOCATED
        bits = sum(1 << i for i, flags in enumerate(self._flags) if flags & special == wanted)
        return int(bits & self._keys.get(f"{form}_memory_type_bits", -1))

    def can_cover(self, memory_type: int, size: int) -> bool:
        """Whether a temporary buffer of up to this size can be bound to shared memory."""
        is_accepted = self.resource_bits("buffer") >> memory_type & 1
        return bool(is_accepted and size < self._keys.get("requires_dedicated_from", size + 1))

    def candidates(self, request: Keywords, bits: int = -1) -> list[int]:
        """The memory types among `bits` that may serve a request of the default pools."""
        flags, required = request.get("flags", 0), request.get("required", 0)
        required |= _REQUIRED.get(request.get("memory_usage", MemoryUsage.AUTO), 0)
        may_stage = flags & Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
        if is_automatic(request) and flags & HOST_ACCESS and not may_stage:
            required |= Property.HOST_VISIBLE
        bits &= request.get("memory_type_bits") or -1
        allowed = [i for i in self.usable_types if bits >> i & 1]
        suitable = [i for i in allowed if self._flags[i] & required == required]
        unasked = _SPECIAL & ~Property(required | request.get("preferred", 0))
        return [i for i in suitable if not self._flags[i] & unasked] or suitable
