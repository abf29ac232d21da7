"""pNext chains for VkMemoryAllocateInfo, built from the names of their links."""

from collections.abc import Iterable
from ctypes import Structure, addressof, c_float, c_uint32, c_uint64, c_void_p
from typing import Any

from pyvma import Device

# For each link: its sType, the extension that it needs if not Vulkan 1.1, and its members.
LINKS: dict[str, tuple[int, str | None, list[tuple[Any, float]]]] = {
    "flags": (1000060000, None, [(c_uint32, 0), (c_uint32, 0)]),
    "dedicated": (1000127001, None, [(c_uint64, 0), (c_uint64, 0)]),
    "export": (1000072002, "VK_KHR_external_memory_fd", [(c_uint32, 1)]),
    "priority": (1000238001, "VK_EXT_memory_priority", [(c_float, 0.25)]),
}


def _link_type(members: list[tuple[Any, float]]) -> Any:
    own = [(f"member{number}", kind) for number, (kind, _) in enumerate(members)]
    fields = [("sType", c_uint32), ("pNext", c_void_p), *own]
    return type("Link", (Structure,), {"_fields_": fields})


_TYPES = {name: _link_type(members) for name, (*_, members) in LINKS.items()}


def chain(device: Device, names: Iterable[str]) -> Any:
    """The first of those links that the device knows, which keeps the rest alive; or None."""
    head = None
    for name in names:
        structure, extension, members = LINKS[name]
        if extension in device.extensions if extension else device.api_version >= (1, 1):
            rest = head
            head = _TYPES[name](structure, rest and addressof(rest), *(one for _, one in members))
            head.rest = rest
    return head
