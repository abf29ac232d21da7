"""Fixtures that several test modules share."""

import os
import warnings
from pathlib import Path

import pytest

import pyvma
from pyvma.testing._checked import open_device
from rig.paths import ROOT


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real devices, traces and dumps, which a plain clone does not have."""
    default = ROOT.parent / "shared" / "data"
    folder = Path(os.environ.get("PYVMA_TEST_DATA") or default)
    if not folder.is_dir():
        pytest.skip(f"no test data at {folder}; set PYVMA_TEST_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def real_driver():
    """Skips where there is no Vulkan driver with the validation layer. In CI that fails instead."""
    try:
        pyvma.Device.open(validation=True).close()
    except pyvma.VulkanError as error:
        if os.environ.get("CI"):
            pytest.fail(str(error))
        pytest.skip(str(error))


@pytest.fixture
def real_device(real_driver):
    """The real driver. The test fails if the validation layer says anything, leaks included."""
    with pyvma.Device.open(validation=True) as device:
        yield device
    assert device.validation_messages == []


@pytest.fixture(scope="session")
def shared_device(real_driver):
    """One real device under the validation layer, to emulate many GPUs on."""
    with pyvma.Device.open(validation=True) as device:
        yield device


@pytest.fixture
def driver():
    """What `simulate` runs on. Parametrize it with "emulated" for lavapipe with validation."""
    return "simulated"


@pytest.fixture
def simulate(driver, request):
    """Makes allocators on a profile's GPU. The test fails on a violation of Vulkan's rules.

    What a test leaves allocated is freed for it; the driver must then hold nothing.
    """
    allocators = []
    real = driver == "emulated" and request.getfixturevalue("shared_device")

    def make(profile="discrete", **settings):
        allocators.append(pyvma.Allocator(open_device(profile, real), **settings))
        return allocators[-1]

    yield make
    for allocator in allocators:
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            allocator.close()
        simulator = allocator.device.simulator
        assert simulator.violations == []
        assert (simulator.memory_objects, simulator.buffers, simulator.images) == (0, 0, 0)
        if real:
            allocator.device.close()
            assert allocator.device.validation_messages == []
