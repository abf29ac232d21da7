"""As in VMA, all the memory of a custom pool has the pool's priority, dedicated or not."""

import pytest

from rig.c_programs import LOADED, PROGRAMS, SHIM, STRICT


@pytest.fixture(scope="module")
def priorities(toolchain):
    """By sort of request, the priorities that the driver is given."""
    sources = (PROGRAMS / "priorities.c", SHIM)
    program = toolchain.build("priorities", *LOADED, *STRICT, *sources, *toolchain.shared)

    def run(pool, request):
        lines = (line.split(":") for line in toolchain.run(program, pool, request)[0])
        return {name: {*map(float, found.split())} for name, found in lines}

    return run


@pytest.mark.parametrize(("pool", "asked"), [(1, 0), (0, 1), (0.25, 0.75)])
def test_in_a_pool_the_requests_priority_is_ignored(priorities, pool, asked):
    assert priorities(pool, asked) == {"small": {pool}, "large": {pool}, "dedicated": {pool}}


@pytest.mark.parametrize("asked", [0, 0.75])
def test_outside_a_pool_dedicated_memory_has_the_requests_priority(priorities, asked):
    assert priorities("none", asked) == {"large": {asked}, "dedicated": {asked}}
