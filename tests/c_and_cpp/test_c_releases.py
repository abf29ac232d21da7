"""The C functions of each release that had any are still there to link."""

import pytest

from rig.c_programs import SHIM
from rig.releases import COMMITS, c_functions, kept, symbols


@pytest.mark.parametrize("release", list(COMMITS)[1:])
def test_every_function_is_still_exported(toolchain, release):
    found = {name for name in c_functions(toolchain, SHIM) if name.startswith("vma")}
    found |= symbols(toolchain.libraries / "libvma_rs.so", "--dynamic", "--defined-only")
    assert [name for name in kept(release, "c_functions.json") if name not in found] == []
