"""A type checker finds deliberate mistakes, each on its line, and passes the correct calls."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyvma
from rig.paths import FIXTURES

PROGRAMS = FIXTURES / "typing"
NOT_SOURCE = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")


def marked(program):
    lines = enumerate(program.read_text(encoding="utf-8").splitlines(), 1)
    marks = ((number, re.search(r"# error: (\S+)$", line)) for number, line in lines)
    return {(program.name, number, mark[1]) for number, mark in marks if mark}


@pytest.mark.parametrize(
    ("names", "options"),
    [(["calls.py", "arrays.py"], []), (["calls.py"], ["--no-site-packages"])],
    ids=["with numpy", "without numpy"],
)
def test_mypy_finds_the_marked_errors_and_no_others(names, options, tmp_path):
    pytest.importorskip("mypy")
    # Beside the programs, the package is found without the rest of site-packages, and its own
    # errors are not hidden.
    shutil.copytree(Path(pyvma.__file__).parent, tmp_path / "pyvma", ignore=NOT_SOURCE)
    shutil.copytree(PROGRAMS, tmp_path, dirs_exist_ok=True)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", f"--cache-dir={os.devnull}", *options, *names],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    errors = re.findall(r"^(\S+?):(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    found = {(name, int(line), code) for name, line, code in errors}
    assert found == set().union(*(marked(PROGRAMS / name) for name in names)), done.stdout
