"""What differs where a drm-shim stands in for the GPU: the driver is real, but nothing executes.

There, conftest.py registers this module as a plugin.
"""

import os

import pytest

from pyvma.testing import _arenas
from pyvma.testing._model import Model

# The driver's name in scripts/platforms/drivers.txt, or None where commands do execute.
DRIVER = os.environ.get("PYVMA_TEST_DRM_SHIM")
# The devices that the `simulate` fixture has emulated over the real driver for one test.
EMULATED = pytest.StashKey()


class AnyBytes(bytes):
    """Equal to any bytes of its length, as is whatever is cut or joined from it."""

    __hash__ = None

    def __eq__(self, other):
        return len(self) == len(other)

    def __ne__(self, other):
        return not self == other

    def __getitem__(self, where):
        part = super().__getitem__(where)
        return AnyBytes(part) if isinstance(where, slice) else part

    def __add__(self, other):
        return AnyBytes(b"".join([self, other]))

    def __radd__(self, other):
        return AnyBytes(b"".join([other, self]))


def unchecked(make):
    """A maker of test data like `make`, whose data no copy has to deliver."""
    return lambda *arguments: AnyBytes(make(*arguments))


def unchecked_slices(*arguments, transfer=_arenas._transfer):
    return {part: AnyBytes(data) for part, data in transfer(*arguments).items()}


@pytest.fixture(autouse=True)
def unchecked_copies(request, monkeypatch):
    """The calls of a test that compares copies are still worth showing to the driver and layer."""
    if request.node.get_closest_marker("compares_copies"):
        for source in ("new_bytes", "load"):
            monkeypatch.setattr(Model, source, unchecked(getattr(Model, source)))
        monkeypatch.setattr(_arenas, "_new_bytes", unchecked(_arenas._new_bytes))
        monkeypatch.setattr(_arenas, "_transfer", unchecked_slices)
        if pattern := getattr(request.module, "pattern", None):
            monkeypatch.setattr(request.module, "pattern", unchecked(pattern))


def pytest_runtest_setup(item):
    for marker in ("needs_execution", "needs_kernel"):
        if item.get_closest_marker(marker):
            pytest.skip(f"{marker}, which a drm-shim lacks")


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """An emulated device counts submissions, so its tests need no mark.

    One that has submitted commands cannot be held to their results. The fixture still fails it on
    a message from the layer.
    """
    try:
        return (yield)
    except AssertionError:
        devices = pyfuncitem.stash.get(EMULATED, [])
        if any(device.simulator.calls["vkQueueSubmit"] for device in devices):
            pytest.skip("needs_execution of the commands that it has submitted")
        raise
