"""Runs the real-driver tests again on a second driver: Chromium's SwiftShader."""

import os
import subprocess
import sys

import pytest

from pyvma import Allocator, Device, VulkanError
from rig.paths import TESTS
from rig.scenarios import STORAGE


@pytest.fixture
def python_on_swiftshader(real_driver, swiftshader):
    # The loader reads these once for each process. CI turns the child's skips into failures.
    driver = {"VK_ICD_FILENAMES": str(swiftshader), "VK_DRIVER_FILES": str(swiftshader), "CI": "1"}

    def run(*arguments):
        child = subprocess.run(
            [sys.executable, *arguments], env=os.environ | driver, capture_output=True, text=True
        )
        assert child.returncode == 0, child.stdout + child.stderr
        return child.stdout

    return run


@pytest.mark.needs_execution
def test_the_real_driver_tests_pass_on_swiftshader(python_on_swiftshader):
    assert "SwiftShader" in python_on_swiftshader(
        "-c", "import pyvma; print(pyvma.Device.available())"
    )
    files = [
        TESTS / "limits/test_real_driver.py",
        TESTS / "defragmentation/test_real_defragment.py",
    ]
    summary = python_on_swiftshader("-m", "pytest", "-qWerror", "-pno:cacheprovider", *files)
    assert "skipped" not in summary


def test_a_bare_driver_serves_as_the_loader_but_has_no_layers(swiftshader):
    library = swiftshader.with_name("libvk_swiftshader.so")
    with (
        Device.open(loader=library) as device,
        Allocator(device) as allocator,
        allocator.create_buffer(usage=STORAGE, data=b"data") as buffer,
    ):
        assert "SwiftShader" in device.name
        assert buffer.read() == b"data"
    with pytest.raises(VulkanError, match="validation layer"):
        Device.open(loader=library, validation=True)
