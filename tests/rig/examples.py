"""Runs the programs in examples/, and tells which of the manual's need a real driver."""

import os
import re
import subprocess
import sys

from rig.paths import EXAMPLES

OPENS_A_DRIVER = re.compile(
    r"^[^#\n]*(Device\.open\(|vkCreateInstance\(|emulate=True)", re.MULTILINE
)


def launch(name, *arguments, status=0, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", EXAMPLES / name, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | environment,
    )
    assert done.returncode == status, done.stdout
    return done.stdout
