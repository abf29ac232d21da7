"""Which memory type serves a request."""

import csv

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import BufferUsage, ImageUsage, NoMemoryTypeError, OutOfDeviceMemoryError
from pyvma import MemoryProperty as Property
from pyvma import MemoryUsage as Usage
from rig.scenarios import BAR, DEVICE, GIB, MIB, READBACK, RGBA8, STORAGE, UPLOAD, gpu

WRITE, RANDOM = Flags.HOST_ACCESS_SEQUENTIAL_WRITE, Flags.HOST_ACCESS_RANDOM
OR_TRANSFER = Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
AMD_TYPES = [(0, 1), (1, 6), (0, 7), (1, 14), (0, 0xC1), (0, 0xC1), (1, 0xC6)]


def test_choices_match_vmas_on_real_gpus(simulate, shared_data):
    with (shared_data / "memory-type-choices.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    names = {row["device"] for row in rows}
    allocators = {name: simulate(shared_data / "devices" / f"{name}.json") for name in names}

    def choice(device, expected, **columns):
        options = {key: int(value) for key, value in columns.items()}
        options["buffer_usage"] = options["buffer_usage"] or None
        try:
            return allocators[device].find_memory_type(**options)
        except NoMemoryTypeError:
            return -1

    assert len(rows) == 902
    assert [row for row in rows if choice(**row) != int(row["expected"])] == []


@pytest.mark.parametrize(
    ("buffer_usage", "options", "expected"),
    [
        (STORAGE, {}, DEVICE),
        (STORAGE, {"memory_usage": Usage.GPU_ONLY}, DEVICE),
        (STORAGE, {"memory_usage": Usage.CPU_ONLY}, UPLOAD),
        (STORAGE, {"memory_usage": Usage.CPU_TO_GPU}, BAR),
        (STORAGE, {"memory_usage": Usage.GPU_TO_CPU}, READBACK),
        (STORAGE, {"memory_usage": Usage.CPU_COPY}, UPLOAD),
        (STORAGE, {"memory_usage": Usage.AUTO_PREFER_HOST}, UPLOAD),
        (STORAGE, {"flags": WRITE}, BAR),
        (STORAGE, {"flags": WRITE | OR_TRANSFER}, BAR),
        (STORAGE, {"flags": WRITE, "memory_usage": Usage.AUTO_PREFER_HOST}, UPLOAD),
        (STORAGE, {"flags": RANDOM}, READBACK),
        (BufferUsage.TRANSFER_SRC, {"flags": WRITE}, UPLOAD),
        (BufferUsage.TRANSFER_SRC, {"flags": WRITE, "memory_usage": Usage.AUTO_PREFER_DEVICE}, BAR),
        (BufferUsage.TRANSFER_DST, {"flags": RANDOM}, READBACK),
        (STORAGE, {"required": Property.HOST_CACHED}, READBACK),
        (STORAGE, {"memory_usage": Usage.UNKNOWN, "preferred": Property.HOST_CACHED}, READBACK),
        (STORAGE, {"preferred": Property.LAZILY_ALLOCATED}, DEVICE),
        (STORAGE, {"memory_type_bits": 0b1110}, BAR),
        (STORAGE, {"memory_type_bits": 0}, DEVICE),
    ],
)
def test_a_buffer_gets_the_type_that_was_foretold(simulate, buffer_usage, options, expected):
    allocator = simulate()
    assert allocator.find_memory_type(buffer_usage=buffer_usage, **options) == expected
    assert allocator.device.simulator.buffers == 0
    allocation = allocator.create_buffer(4096, buffer_usage, **options).allocation
    assert allocation.memory_type == expected
    assert allocation.properties == allocator.device.memory_types[expected].flags


def test_random_access_does_without_cached_memory(simulate):
    allocator = simulate(gpu([969521152]))
    assert allocator.create_buffer(4096, STORAGE, flags=RANDOM).allocation.memory_type == 0


@pytest.mark.parametrize("device_type", ["integrated", "discrete"])
def test_a_transfer_will_do_where_the_resource_cannot_be_host_visible(simulate, device_type):
    types = [(0, 1), (1, 7)]
    allocator = simulate(
        gpu([4 * GIB, 256 * MIB], types, device_type=device_type, buffer_memory_type_bits=1)
    )
    buffer = allocator.create_buffer(MIB, STORAGE, flags=WRITE | OR_TRANSFER)
    assert buffer.allocation.memory_type == 0
    with pytest.raises(NoMemoryTypeError, match="HOST_VISIBLE"):
        allocator.create_buffer(MIB, STORAGE, flags=WRITE)


def test_fallback_never_reaches_amd_coherent_memory_that_is_not_enabled(simulate):
    allocator = simulate(gpu([GIB, GIB], AMD_TYPES))
    simulator = allocator.device.simulator

    def calls_to_fail(bits):
        simulator.fail("vkAllocateMemory", times=1000)
        before = simulator.calls["vkAllocateMemory"]
        with pytest.raises(OutOfDeviceMemoryError) as failure:
            allocator.allocate(MIB, flags=WRITE, memory_type_bits=bits)
        assert "type 6" not in str(failure.value)
        return simulator.calls["vkAllocateMemory"] - before

    assert calls_to_fail(0b1111111) == calls_to_fail(0b0111111) > 0
    with pytest.raises(NoMemoryTypeError):
        allocator.allocate(MIB, memory_type_bits=1 << 6)
    with pytest.raises(ValueError, match="VK_AMD_device_coherent_memory"):
        allocator.create_pool(6)


def test_enabled_amd_coherent_memory_is_used_only_on_request(simulate):
    types = [(0, 0xC7), (0, 7)]
    allocator = simulate(gpu(types=types, extensions=["VK_AMD_device_coherent_memory"]))
    assert allocator.allocate(256, flags=WRITE).memory_type == 1
    assert allocator.allocate(256, required=Property.DEVICE_COHERENT_AMD).memory_type == 0


def test_lazily_allocated_memory_is_dedicated_and_only_for_transient_images(simulate):
    allocator = simulate("mobile")
    usage = ImageUsage.TRANSIENT_ATTACHMENT | ImageUsage.COLOR_ATTACHMENT
    lazy = {"memory_usage": Usage.GPU_LAZILY_ALLOCATED}
    assert allocator.find_memory_type(image_usage=usage, **lazy) == 3
    allocation = allocator.create_image((64, 64), RGBA8, usage, **lazy).allocation
    assert (allocation.memory_type, allocation.is_dedicated) == (3, True)
    with pytest.raises(NoMemoryTypeError, match="LAZILY_ALLOCATED"):
        allocator.create_buffer(256, STORAGE, **lazy)


def test_an_impossible_requirement_is_named_and_leaves_nothing(simulate):
    allocator = simulate()
    with pytest.raises(NoMemoryTypeError, match="HOST_CACHED"):
        allocator.create_buffer(256, STORAGE, required=Property.DEVICE_LOCAL | Property.HOST_CACHED)
    simulator = allocator.device.simulator
    assert (simulator.buffers, simulator.calls["vkAllocateMemory"]) == (0, 0)


@pytest.mark.parametrize(
    "flags",
    [
        WRITE | RANDOM,
        OR_TRANSFER,
        Flags.MAPPED,
        Flags.DEDICATED_MEMORY | Flags.NEVER_ALLOCATE,
        Flags.MAPPED | Flags.CAN_BECOME_LOST | RANDOM,
    ],
)
def test_contradictory_flags_are_refused_by_name(simulate, flags):
    with pytest.raises(ValueError, match="|".join(flag.name for flag in flags)):
        simulate().allocate(256, flags=flags)
