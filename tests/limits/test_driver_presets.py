"""The presets named after Mesa's drivers have those drivers' memory, and ask for what they ask.

The figures in fixtures/drivers are from Mesa 26.2.6 over drm-shim. To take them again:
PYVMA_TEST_RECORD=1 scripts/check-platforms drivers -- tests/limits/test_driver_presets.py
"""

import ctypes
import json
import os

import pytest

from pyvma import Allocator, BufferUsage, Device, Format, ImageUsage
from pyvma._cli.devices import profile_of
from pyvma.testing._commands import Commands
from rig import drm_shim
from rig.paths import FIXTURES, ROOT

LINES = (ROOT / "scripts" / "platforms" / "drivers.txt").read_text().splitlines()
DRIVERS = [line.split()[0] for line in LINES if not line.startswith("#")]
BUFFER = BufferUsage.UNIFORM_BUFFER | BufferUsage.STORAGE_BUFFER | BufferUsage.VERTEX_BUFFER
TEXTURE = ImageUsage.SAMPLED | ImageUsage.TRANSFER_DST
SORTS = {
    "texture": (Format.R8G8B8A8_UNORM, TEXTURE),
    "mipmapped": (Format.R8G8B8A8_UNORM, TEXTURE),
    "target": (Format.R16G16B16A16_SFLOAT, ImageUsage.SAMPLED | ImageUsage.COLOR_ATTACHMENT),
    "depth": (Format.D32_SFLOAT, ImageUsage.DEPTH_STENCIL_ATTACHMENT),
}
EXTENTS = [(4, 4), (32, 32), (64, 64), (100, 100), (256, 256), (1024, 1024), (1920, 1080)]
# Their sizes are left out of the heaps: some depend on the host's memory.
EXACT = ["device_type", "types", "buffer_image_granularity", "non_coherent_atom_size"]
EXACT += ["max_memory_allocation_count", "max_memory_allocation_size"]
EXACT += ["buffer_memory_type_bits", "image_memory_type_bits"]


def figures_of(device):
    """Its memory, and the size and alignment that its driver requires of each resource."""

    def required(resource):
        out, handle = (ctypes.c_uint64 * 3)(), ctypes.c_uint64(resource.handle)
        with resource:
            call = f"vkGet{type(resource).__name__}MemoryRequirements"
            Commands(device).call(call, device.handle, handle, out, returns=False)
        return out[:2]

    with Allocator(device) as allocator:
        profile = profile_of(allocator)
        figures = {key: profile.get(key) for key in EXACT}
        figures["heap_flags"] = [heap.flags for heap in device.heaps]
        for size in (1, 100, 70_001):
            figures[f"buffer {size}"] = required(allocator.create_buffer(size, BUFFER))
        for sort, (format, usage) in SORTS.items():
            for width, height in EXTENTS:
                levels = width.bit_length() if sort == "mipmapped" else 1
                image = allocator.create_image((width, height), format, usage, mip_levels=levels)
                figures[f"{sort} {width}x{height}"] = required(image)
    return figures


def misfits(preset, real):
    """An image's size may be off by an eighth, or by 16 KiB. All else is exact."""
    with Device.simulated(preset) as device:
        simulated = figures_of(device)
    assert simulated.keys() == real.keys()

    def fits(key):
        if key.split()[0] not in SORTS:
            return simulated[key] == real[key]
        (size, alignment), (real_size, real_alignment) = simulated[key], real[key]
        return alignment == real_alignment and abs(size - real_size) <= max(real_size / 8, 16384)

    return {key: (simulated[key], real[key]) for key in real if not fits(key)}


def stored(driver):
    return FIXTURES / "drivers" / f"{driver}.json"


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_preset_fits_the_figures_from_its_driver(driver):
    assert misfits(driver, json.loads(stored(driver).read_text())) == {}


@pytest.mark.skipif(not drm_shim.DRIVER, reason="scripts/check-platforms drivers runs it")
def test_a_preset_fits_its_driver_as_that_is_today(real_device):
    figures = figures_of(real_device)
    if os.environ.get("PYVMA_TEST_RECORD"):
        lines = ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in figures.items())
        stored(drm_shim.DRIVER).write_text(f"{{\n{lines}\n}}\n")
    assert misfits(drm_shim.DRIVER, figures) == {}
