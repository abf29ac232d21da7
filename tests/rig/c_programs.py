"""Builds the programs in c_and_cpp/programs, with vma-c or with VMA behind them, and runs them."""

import json
import os
import shlex
import subprocess
from pathlib import Path

from rig.paths import ROOT, TESTS

CRATE = ROOT / "crates" / "vma-c"
SHIM = CRATE / "vma_rs.c"
PROGRAMS = TESTS / "c_and_cpp" / "programs"
LOADED = ("-DVMA_STATIC_VULKAN_FUNCTIONS=0",)
# With these the header declares every function that it has.
EVERYTHING = ("-DVK_USE_PLATFORM_WIN32_KHR", f"-I{PROGRAMS / 'win32'}")
EVERYTHING += ("-include", "windows.h", "-include", "volk.h")
STRICT = ("-Wall", "-Wextra", "-Werror")
VALGRIND = ("valgrind", "--quiet", "--error-exitcode=9", "--leak-check=full")
VALGRIND += ("--errors-for-leak-kinds=definite", "--show-leak-kinds=definite", "--fair-sched=yes")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}"
    return done


class Toolchain:
    """The debug libraries, and vk-mem's headers. VMA_INCLUDE names the folder of another VMA."""

    def __init__(self, folder):
        self.folder = folder
        # As the Rust tests select them, so that nothing is compiled a second time.
        targets = ("--workspace", "--exclude", "vma-py", "--lib", "--examples")
        run("cargo", "build", "--locked", *targets, cwd=ROOT)
        workspace = json.loads(run("cargo", "metadata", "--locked", cwd=ROOT).stdout)
        (peer,) = (one for one in workspace["packages"] if one["name"] == "vk-mem")
        vendor = Path(peer["manifest_path"]).with_name("vendor")
        own = os.environ.get("VMA_INCLUDE", vendor / "VulkanMemoryAllocator" / "include")
        self.header = Path(own) / "vk_mem_alloc.h"
        self.includes = (f"-isystem{own}", f"-isystem{vendor / 'Vulkan-Headers' / 'include'}")
        self.libraries = Path(workspace["target_directory"]) / "debug"
        self.shared = (f"-L{self.libraries}", f"-Wl,-rpath,{self.libraries}", "-lvma_rs")

    def build(self, name, *arguments, compiler="gcc"):
        run(compiler, *self.includes, "-g", "-o", self.folder / name, *arguments)
        return self.folder / name

    def run(self, program, *arguments, under=()):
        """Its lines of output and of log. It fails if the driver has anything to say.

        PYVMA_TEST_LAUNCHER starts a program whose real driver needs another system's libraries.
        """
        environment = {"SIMULATED_GPU": str(self.libraries / "examples" / "libsimulated_gpu.so")}
        if "real" in arguments:
            under = (*under, *shlex.split(os.environ.get("PYVMA_TEST_LAUNCHER", "")))
        done = run(*under, program, *arguments, env=os.environ | environment)
        log = done.stderr.splitlines()
        assert [line for line in log if not line.startswith("vma_rs: ")] == []
        assert "VUID" not in done.stdout
        return done.stdout.splitlines(), [line.removeprefix("vma_rs: ") for line in log]
