"""`Device.open` with a loader of the caller's choice."""

import ctypes
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pyvma import Allocator, Device, VulkanError
from rig.scenarios import STORAGE

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's libraries")


def mapped_files():
    return {line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()}


@pytest.mark.needs_execution
@on_linux
def test_the_loader_at_a_path_is_used_in_place_of_the_systems(real_device, tmp_path):
    (system,) = [name for name in mapped_files() if Path(name).name.startswith("libvulkan.so")]
    copy = Path(shutil.copy(system, tmp_path / "ein Läder.so"))
    with Device.open(loader=copy, validation=True) as device, Allocator(device) as allocator:
        assert str(copy) in mapped_files()
        with allocator.create_buffer(usage=STORAGE, data=b"data") as buffer:
            assert buffer.read() == b"data"
        # The testing kit records commands through the same loader.
        function = ctypes.CDLL(str(copy)).vkGetInstanceProcAddr
        assert device._get_instance_proc_addr == ctypes.cast(function, ctypes.c_void_p).value
    assert device.validation_messages == []


@pytest.mark.parametrize("name", ["absent.so", ".", "text.so"])
def test_a_bad_path_is_named_and_no_other_loader_is_tried(tmp_path, name):
    (tmp_path / "text.so").write_text("not a library")
    with pytest.raises(VulkanError, match="given Vulkan loader could not be opened") as raised:
        Device.open(loader=tmp_path / name)
    assert str(tmp_path / name) in str(raised.value)


def test_what_is_no_path_is_refused():
    with pytest.raises(ValueError, match="path is empty"):
        Device.open(loader="")
    with pytest.raises(TypeError):
        Device.open(loader=1)


@on_linux
@pytest.mark.parametrize(
    ("source", "lacks"),
    [
        ("int other;", "vkGetInstanceProcAddr"),
        ("void *vkGetInstanceProcAddr(void *i, char *name) { return 0; }", "vkCreateInstance"),
    ],
)
def test_a_library_that_is_no_loader_is_refused(tmp_path, source, lacks):
    compiler = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "other.so"]
    subprocess.run(compiler, input=source, text=True, check=True)
    with pytest.raises(VulkanError, match=f"it has no {lacks}"):
        Device.open(loader=tmp_path / "other.so")
