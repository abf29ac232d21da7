"""`pyvma devices`: heaps, memory types and limits, as tables or as a profile for the simulator."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyvma._cli.device_choice import (
    PRESETS,
    add_device_choice,
    no_device,
    open_real,
    open_simulated,
    profile_file,
    simulated_names,
)
from pyvma._cli.options import Commands
from pyvma._cli.output import CommandError, check_not_input, print_json, print_table, write_file
from pyvma._enums import AllocationFlags, BufferUsage, ImageUsage, MemoryProperty, MemoryUsage
from pyvma._errors import NoMemoryTypeError, VmaError
from pyvma._native import Allocator, Device
from pyvma._text import format_bytes, printable

_PROFILE_VERSION = 1
_UNSTATED = 2**64 - 1
_HEAP_FLAGS = {1: "DEVICE_LOCAL", 2: "MULTI_INSTANCE"}
_TYPE_FLAGS = {int(flag): str(flag.name) for flag in MemoryProperty}
# Enabled for pyvma's own instance; they say nothing of the GPU.
_INCIDENTAL_EXTENSIONS = {
    "VK_EXT_debug_utils",
    "VK_EXT_validation_features",
    "VK_KHR_portability_enumeration",
}

_WRITE = AllocationFlags.HOST_ACCESS_SEQUENTIAL_WRITE
_BUFFER = {"buffer_usage": BufferUsage.STORAGE_BUFFER | BufferUsage.TRANSFER_DST}
_TEXTURE = {"image_usage": ImageUsage.SAMPLED | ImageUsage.TRANSFER_DST}
_USES: dict[str, dict[str, Any]] = {
    "Buffer for the GPU alone": _BUFFER,
    "Texture": _TEXTURE,
    "Upload (staging)": {"buffer_usage": BufferUsage.TRANSFER_SRC, "flags": _WRITE},
    "Readback": {
        "buffer_usage": BufferUsage.TRANSFER_DST,
        "flags": AllocationFlags.HOST_ACCESS_RANDOM,
    },
    "Uniforms written each frame": {"buffer_usage": BufferUsage.UNIFORM_BUFFER, "flags": _WRITE},
    "Transient attachment": {
        "image_usage": ImageUsage.COLOR_ATTACHMENT | ImageUsage.TRANSIENT_ATTACHMENT,
        "memory_usage": MemoryUsage.GPU_LAZILY_ALLOCATED,
    },
}


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "show each device's heaps, memory types and limits, and the type for each common use"
    parser = commands.add_parser("devices", help=summary, description=summary)
    add_device_choice(parser, default="all", bare="every preset")
    parser.add_argument(
        "--json", action="store_true", help="print one device's profile, for --simulate to read"
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help="write that profile to a file instead"
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    check_not_input(arguments.output, profile_file(arguments.simulate))
    names = _names(arguments)
    is_real = arguments.simulate is None
    as_profile = arguments.json or arguments.output is not None
    if as_profile and len(names) > 1:
        raise CommandError(
            f"a profile describes one device; choose with {'--device' if is_real else '--simulate'}"
            f" from: {', '.join(names)}"
        )
    for index, name in enumerate(names):
        device = open_real(name) if is_real else open_simulated(name)
        with device, Allocator(device) as allocator:
            if arguments.output is not None:
                text = json.dumps(profile_of(allocator), indent=2)
                write_file(arguments.output, f"{text}\n".encode())
            elif as_profile:
                print_json(profile_of(allocator))
            else:
                print(end="\n\n" if index else "")
                _print_device(allocator, "" if is_real else f", --simulate {name}")
    return 0


def _names(arguments: argparse.Namespace) -> list[str]:
    if arguments.simulate is not None:
        return list(PRESETS) if arguments.simulate is True else simulated_names(arguments.simulate)
    if arguments.device is not None:
        return [arguments.device]
    try:
        names = Device.available()
    except VmaError as error:
        raise no_device(error) from None
    if not names:
        raise no_device("no Vulkan driver reports a device")
    return list(dict.fromkeys(names))  # cards of one model cannot be told apart by name


def _print_device(allocator: Allocator, origin: str) -> None:
    device = allocator.device
    print(printable(f"{device.name} ({device.device_type}, Vulkan {_version(device)}{origin})"))
    heaps = [
        (str(index), format_bytes(heap.size), _flag_names(heap.flags, _HEAP_FLAGS))
        for index, heap in enumerate(device.heaps)
    ]
    print_table("Heaps", ("Heap", ">Size", "Flags"), heaps)
    types = [
        (str(index), str(entry.heap), _flag_names(int(entry.flags), _TYPE_FLAGS))
        for index, entry in enumerate(device.memory_types)
    ]
    print_table("Memory types", ("Type", "Heap", "Flags"), types)
    limits = [(name, _limit(name, value)) for name, value in asdict(device.limits).items()]
    print_table("Limits", ("Limit", ">Value"), limits)
    chosen = {use: _choose(allocator, options) for use, options in _USES.items()}
    uses = [(use, *(("none", "", "") if at is None else types[at])) for use, at in chosen.items()]
    print_table("Common uses", ("Use", "Type", "Heap", "Flags"), uses)


def _version(device: Device) -> str:
    return ".".join(map(str, device.api_version))


def _limit(name: str, value: int) -> str:
    if value in (0, _UNSTATED):
        return "not stated"
    return f"{value:,}" if name.endswith("count") else format_bytes(value)


def _flag_names(flags: int, names: dict[int, str]) -> str:
    bits = (1 << shift for shift in range(flags.bit_length()))
    return " ".join(names.get(bit, hex(bit)) for bit in bits if flags & bit)


def _choose(allocator: Allocator, options: dict[str, Any]) -> int | None:
    try:
        return allocator.find_memory_type(**options)
    except NoMemoryTypeError:
        return None


def profile_of(allocator: Allocator) -> dict[str, Any]:
    """The profile that simulates an allocator's device."""
    device = allocator.device
    limits = device.limits
    profile = {
        "format_version": _PROFILE_VERSION,
        "name": device.name,
        "device_type": device.device_type,
        "api_version": _version(device),
        "extensions": sorted(set(device.extensions) - _INCIDENTAL_EXTENSIONS),
        "heaps": [asdict(heap) for heap in device.heaps],
        "types": [{"heap": entry.heap, "flags": int(entry.flags)} for entry in device.memory_types],
        "buffer_image_granularity": limits.buffer_image_granularity,
        "non_coherent_atom_size": limits.non_coherent_atom_size,
        "max_memory_allocation_count": limits.max_memory_allocation_count,
    }
    if limits.max_memory_allocation_size != _UNSTATED:
        profile["max_memory_allocation_size"] = limits.max_memory_allocation_size
    every_type = (1 << len(device.memory_types)) - 1
    for key, resource in (("buffer", _BUFFER), ("image", _TEXTURE)):
        if refused := _refused_types(allocator, resource):
            profile[f"{key}_memory_type_bits"] = every_type & ~refused
    return profile


def _refused_types(allocator: Allocator, resource: dict[str, Any]) -> int:
    """The types that the driver keeps from a typical resource, beyond the simulator's own rules."""
    refused = 0
    for index, entry in enumerate(allocator.device.memory_types):
        if entry.flags & (MemoryProperty.LAZILY_ALLOCATED | MemoryProperty.PROTECTED):
            continue
        only = {"memory_usage": MemoryUsage.UNKNOWN, "memory_type_bits": 1 << index}
        if _choose(allocator, only) is not None and _choose(allocator, only | resource) is None:
            refused |= 1 << index
    return refused
