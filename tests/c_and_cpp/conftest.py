import os
import shutil
import sys
from pathlib import Path

import pytest

from rig.c_programs import Toolchain

TOOLS = ("cargo", "gcc", "g++", "gcov", "valgrind", "cmake", "pkg-config")


@pytest.fixture(scope="session")
def toolchain(tmp_path_factory):
    """Skips where a tool is missing. In CI that fails instead."""
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    missing += [] if Path("/usr/include/volk.c").exists() else ["volk"]
    if missing or sys.platform != "linux":
        give_up = pytest.fail if os.environ.get("CI") and sys.platform == "linux" else pytest.skip
        give_up(f"the C programs need Linux, and these are missing: {missing}")
    return Toolchain(tmp_path_factory.mktemp("c"))
