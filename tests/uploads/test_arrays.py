"""Arrays of any strides on their way to and from the device, and an image's first levels."""

import sys
import tracemalloc
import weakref
from pathlib import Path

import numpy as np
import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Format, ImageUsage, MemoryUsage, StateError, VmaWarning
from rig.child_process import run_python
from rig.driver_spy import spied
from rig.scenarios import DEVICE, MIB, RGBA8, STORAGE, TEXTURE, UPLOAD

VIEWS = {
    "transposed": lambda a: a.T,
    "every other": lambda a: a[:, ::2],
    "reversed": lambda a: a[::-1, 1:-1],
    "planes": lambda a: a.reshape(3, -1, 999).transpose(1, 2, 0),
}


def matrix():
    """Several chunks of staging, which end in the middle of its rows."""
    return np.arange(1203 * 999, dtype="u8").reshape(1203, 999)


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("form", ["staged", "direct", "batch"])
def test_a_strided_array_goes_both_ways_with_no_temporary(simulate, view, form):
    allocator, data, around = simulate(), view(matrix()), np.zeros_like(matrix())
    bits = 1 << (UPLOAD if form == "direct" else DEVICE)
    tracemalloc.start()
    made = allocator.create_buffer(usage=STORAGE, data=data, memory_type_bits=bits)
    buffer = allocator.create_buffer(data.nbytes + 3, STORAGE, memory_type_bits=bits)
    if form == "batch":
        with allocator.transfers() as batch:
            batch.write(buffer, data, 3)
            batch.read_into(buffer, view(around), 3)
    else:
        buffer.write(data, 3)
        buffer.read_into(view(around), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MIB
    assert made.read() == buffer.read(offset=3) == view(around).tobytes() == data.tobytes()
    assert np.count_nonzero(around) == np.count_nonzero(data)


def test_a_buffer_can_be_transposed_over_itself(simulate):
    data = np.arange(2100 * 2100, dtype="u4").reshape(2100, 2100)
    buffer = simulate().create_buffer(usage=STORAGE, data=data, flags=Flags.HOST_ACCESS_RANDOM)
    buffer.write(buffer.as_array("u4", data.shape).T)
    assert buffer.read() == data.T.tobytes()
    buffer.read_into(buffer.as_array("u4", data.shape).T)
    assert buffer.read() == data.tobytes()


WRITE_A_GIGABYTE = """
import re, sys, threading, numpy as np, pyvma

def own():
    return int(re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10

stored = np.memmap(sys.argv[1], "f8", "w+", shape=(8192, 16384))
stored[5, 9000] = 7
with pyvma.Device.open(emulate=sys.argv[2] or None) as device, pyvma.Allocator(device) as allocator:
    with allocator.create_buffer(stored.nbytes, pyvma.BufferUsage.STORAGE_BUFFER) as buffer:
        buffer.fill(1)  # so that the destination is counted beforehand
        before = peak = own()
        writer = threading.Thread(target=buffer.write, args=[stored.T])
        writer.start()
        while writer.is_alive():
            peak = max(peak, own())
            writer.join(0.01)
        assert buffer.to_numpy("f8", 2, 8 * (9000 * 8192 + 4)).tolist() == [0, 7]
        print(peak - before)
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="memory cannot be measured")
@pytest.mark.needs_execution
def test_a_gigabyte_of_transposed_file_takes_little_memory(real_driver, tmp_path):
    assert int(run_python(WRITE_A_GIGABYTE, str(tmp_path / "weights"), "discrete")) < 100 * MIB


def test_a_batch_holds_its_target_until_it_has_filled_it(simulate):
    allocator, target = simulate(), bytearray(4)
    buffer, batch = allocator.create_buffer(usage=STORAGE, data=b"abcdef"), allocator.transfers()
    batch.read_into(buffer, target, 2)
    batch.read_into(buffer, dropped := np.zeros(6, "u1"))
    dropped = weakref.ref(dropped)
    with pytest.raises(BufferError):
        target.clear()
    assert dropped() is not None
    batch.submit().wait()
    assert (target, dropped()) == (b"cdef", None)
    target.clear()


def test_a_bad_target_leaves_the_batch_as_it_was(simulate):
    allocator = simulate()
    buffer = allocator.create_buffer(usage=STORAGE, data=b"abcd")
    with allocator.transfers() as batch:
        for target, error, words in [
            (b"abcd", ValueError, "writable"),
            (bytearray(5), ValueError, "beyond"),
            (np.empty(2, object)[::-1], TypeError, "pointers"),
        ]:
            with pytest.raises(error, match=words):
                batch.read_into(buffer, target)
        found = batch.read(buffer)
    assert found.result() == b"abcd"


def test_a_readback_becomes_an_array(simulate, monkeypatch):
    allocator, values = simulate(), np.arange(24, dtype="f2").reshape(2, 3, 4)
    buffer = allocator.create_buffer(usage=STORAGE, data=values)
    image = allocator.create_image((3, 2), Format.R16G16B16A16_SFLOAT, TEXTURE, data=values)
    with allocator.transfers() as batch:
        pixels, layers = batch.read(image), batch.read(image, layer_count=1)
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, "numpy")
            plain = batch.read(buffer)
        with pytest.raises(StateError, match="not run yet"):
            plain.to_numpy()
    assert plain.to_numpy("f2", (-1, 4)).tolist() == values.reshape(6, 4).tolist()
    assert plain.to_numpy().shape == (48,) and plain.result() == values.tobytes()
    assert (pixels.to_numpy().dtype, pixels.to_numpy().tolist()) == ("f2", values.tolist())
    assert layers.to_numpy().shape == (1, 2, 3, 4)
    with pytest.raises(ValueError, match="only 12 fit"):
        plain.to_numpy("f4", 13)


@pytest.mark.parametrize("format", [each for each in Format if "FPENCODING" in each.name])
def test_floats_that_numpy_lacks_go_as_their_bits(format):
    bits = np.ones((8, 8, 1), "u2" if "BFLOAT" in format.name else "u1")
    with spied(lenient=True) as (owner, _), owner.create_image((8, 8), format, TEXTURE) as image:
        # The simulator has no such format, so only what comes before the copy is tried.
        for call in (image.to_numpy, lambda: image.write(bits, layout=0)):
            with pytest.raises((StateError, ValueError), match="layout"):
                call()
        if bits.itemsize == 2:
            with pytest.warns(VmaWarning, match="bfloat16"), pytest.raises(ValueError):
                image.write(bits.astype("f2"), layout=0)


@pytest.mark.parametrize("driver", ["simulated", "emulated"])
@pytest.mark.parametrize(("options", "count"), [({}, 4), ({"mip_levels": 2}, 2)])
def test_mipmaps_are_made_with_the_image_in_one_submission(simulate, options, count):
    allocator, pixels = simulate(), np.full((4, 8, 4), 200, "u1")
    image = allocator.create_image(
        (8, 4), RGBA8, ImageUsage.SAMPLED, data=pixels, mipmaps=True, **options
    )
    assert (image.mip_levels, allocator.device.simulator.calls["vkQueueSubmit"]) == (count, 1)
    assert set(image.read(count - 1)) == {200}


def test_a_list_gives_each_level(simulate):
    levels = [np.full((2, 8 >> n, 8 >> n, 4), n + 1, "u1")[:, ::-1] for n in range(3)]
    image = simulate().create_image((8, 8), RGBA8, TEXTURE, array_layers=2, data=levels)
    assert image.mip_levels == 3
    assert [set(image.read(n, layer=1)) for n in range(3)] == [{1}, {2}, {3}]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"mipmaps": True}, TypeError, "from data="),
        ({"mipmaps": True, "data": [bytes(64)]}, TypeError, "first level's alone"),
        ({"data": []}, ValueError, "data for 0"),
        ({"data": [bytes(64)], "mip_levels": 2}, ValueError, "2 mip level.*data for 1"),
        ({"data": [bytes(64)] * 2}, ValueError, "(?s)expected 16 bytes.*in mip level 1"),
        ({"data": [bytes(64), bytes(16), bytes(4), bytes(4)]}, ValueError, "1 to 3 mip levels"),
    ],
)
def test_wrong_levels_make_no_image(simulate, options, error, words):
    allocator = simulate()
    with pytest.raises(error, match=words):
        allocator.create_image((4, 4), RGBA8, TEXTURE, **options)
    assert allocator.device.simulator.images == 0


def test_a_buffer_that_keeps_its_order_takes_an_overlapping_view_of_itself(simulate):
    data, shift = np.arange(5 << 20, dtype="u4").view("u1"), 1 << 20
    options = {"usage": STORAGE, "data": data, "memory_usage": MemoryUsage.GPU_ONLY}
    with simulate().create_buffer(**options) as buffer:
        view = buffer.as_array()
        buffer.write(view[:-shift], shift)
        assert np.array_equal(buffer.to_numpy(offset=shift), data[:-shift])
        buffer.write(data)
        buffer.read_into(view[shift:])
        assert np.array_equal(view[shift:], data[:-shift])
        del view
