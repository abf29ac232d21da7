"""The releases whose programs and files must keep working."""

import json

from rig.c_programs import EVERYTHING, run
from rig.paths import FIXTURES

COMMITS = {"release1": "c21731f", "release2": "53990c3"}


def kept(release, name):
    return json.loads((FIXTURES / release / name).read_text(encoding="utf-8"))


def symbols(path, *options):
    return {line.split()[-1] for line in run("nm", *options, path).stdout.splitlines()}


def c_functions(toolchain, shim):
    """VMA's functions that this vma_rs.c defines, and the library's that it calls."""
    compiled = toolchain.build("released.o", "-c", *EVERYTHING, shim)
    return sorted(name for name in symbols(compiled, "-g") if name.startswith(("vma", "rs_vma")))
