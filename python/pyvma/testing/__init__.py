"""A kit for testing code that allocates GPU memory, built on hypothesis and pytest.

    @given(profiles(), requests())
    def test_any_request_is_aligned(profile, request_):
        with checked_allocator(profile) as allocator, allocator.allocate(**request_) as memory:
            check_invariants(allocator, [memory])

Every check raises AssertionError. For the fixtures, put `pytest_plugins = ["pyvma.testing"]` in
conftest.py. (PYTEST_DONT_REWRITE: that works even where this module is already imported.)
"""

try:
    import hypothesis as _hypothesis  # noqa: F401
    import pytest as _pytest  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f"pyvma.testing needs {error.name}: pip install hypothesis pytest", name=error.name
    ) from error

from pyvma.testing._allocator_machine import AllocatorMachine, ExtremeAllocatorMachine
from pyvma.testing._checked import allocator, checked_allocator, device_profile, emulated_allocator
from pyvma.testing._faults import fail_each_call
from pyvma.testing._invariants import check_invariants
from pyvma.testing._ranges import RangeAllocatorMachine, check_ranges
from pyvma.testing._strategies import pool_settings, profiles, requests
from pyvma.testing._virtual_machine import VirtualBlockMachine

__all__ = [
    "AllocatorMachine",
    "ExtremeAllocatorMachine",
    "RangeAllocatorMachine",
    "VirtualBlockMachine",
    "allocator",
    "check_invariants",
    "check_ranges",
    "checked_allocator",
    "device_profile",
    "emulated_allocator",
    "fail_each_call",
    "pool_settings",
    "profiles",
    "requests",
]
