"""Fixtures that several test modules share."""

import inspect
import os
import warnings
from pathlib import Path

import pytest

import pyvma
from pyvma.testing._checked import open_device
from rig import drm_shim
from rig.paths import ROOT


def pytest_configure(config):
    for marker in (
        "real_driver: it may run on the machine's Vulkan driver",
        "needs_execution: it looks at what the device has run, which a drm-shim never does",
        "needs_kernel: it shares memory or fills a heap, which a drm-shim cannot",
        "compares_copies: on a drm-shim it runs without comparing the bytes that it has made up",
    ):
        config.addinivalue_line("markers", marker)
    if drm_shim.DRIVER:
        config.pluginmanager.register(drm_shim)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if may_use_the_real_driver(item):
            item.add_marker("real_driver")


def may_use_the_real_driver(item):
    """By its fixtures, by a parameter that they act on, or by asking for one while it runs."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return (
        "real_driver" in item.fixturenames
        or any(isinstance(one, str) and one in ("real", "emulated") for one in parameters)
        or "request" in inspect.signature(item.function).parameters
    )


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
def swiftshader():
    """The manifest of a second driver, which Chromium brings."""
    folders = [Path("/usr/lib", name) for name in ("chromium", "chromium-browser")]
    found = [path for folder in folders if (path := folder / "vk_swiftshader_icd.json").exists()]
    if not found:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("SwiftShader is not installed; on Debian it is in chromium-common")
    return found[0]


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
        if real:
            request.node.stash.setdefault(drm_shim.EMULATED, []).append(allocators[-1].device)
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
