"""Runs test code in a child process, where a crash or a hang cannot take the suite with it."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import pyvma
from rig.paths import TESTS

DOCUMENTED = (pyvma.VmaError, ValueError, TypeError, BufferError, MemoryError)
DEADLINE = 120


def run_python(program, *arguments):
    """The output of a program that must end cleanly, with nothing on stderr."""
    path = os.pathsep.join([str(TESTS), os.environ.get("PYTHONPATH", "")])
    child = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", program, *arguments],
        env=os.environ | {"PYTHONPATH": path.rstrip(os.pathsep), "PYTHONWARNINGS": ""},
        capture_output=True,
        text=True,
        timeout=DEADLINE,
    )
    assert (child.returncode, child.stderr) == (0, ""), child.stdout[-2000:] + child.stderr
    return child.stdout


def in_child(test):
    """Makes a test run in a child. It may ask for fixtures that skip it, but gets None for them."""
    blanks = [None] * len(inspect.signature(test).parameters)
    module = ".".join(Path(inspect.getfile(test)).with_suffix("").parts[-2:])
    name = test.__name__

    def launch(**_):
        run_python(f"import {module}; {module}.{name}.body(*{blanks})")

    launch.__name__, launch.__doc__, launch.body = name, test.__doc__, test
    launch.__signature__ = inspect.signature(test)
    return launch


def attempt(call, *arguments, **keywords):
    """The result, or None after a documented exception. A panic is no such thing."""
    try:
        return call(*arguments, **keywords)
    except DOCUMENTED:
        return None
    except BaseException as error:
        error.add_note(f"from {call} with {arguments} {keywords}")
        raise


def assert_clean(device):
    simulator = device.simulator
    assert simulator.violations == [], simulator.violations
    assert (simulator.memory_objects, simulator.buffers, simulator.images) == (0, 0, 0)
