"""`pyvma replay` ends with an error, not an abort, when the host refuses it memory."""

import re
import subprocess
import sys

import pytest

# Replays in forks of one interpreter, each allowed some more address space than it starts with.
UNDER_LIMITS = """
import os, resource, sys
from pyvma._cli import main

for mib in map(int, sys.argv[1].split()):
    if not (child := os.fork()):
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (mib << 20),) * 2)
        os._exit(main(["replay", *sys.argv[2:]]))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.parametrize(
    ("count", "options", "limits", "purpose"),
    [
        (100_000, [], "6 8 10 12 14 16", r"to go on at line \d+"),
        # The last step is the one to run out from about 25 to 35 MiB, depending on the CPython.
        (12_000, ["--dump", "out.json"], "8 10 30", "to write the dump"),
        (12_000, ["--defragment"], "8 10 30", "to defragment"),
    ],
    ids=["growing", "dump", "defragment"],
)
def test_running_out_is_one_line_wherever_it_happens(tmp_path, count, options, limits, purpose):
    (tmp_path / "work.txt").write_text("".join(f"a {n} 16 64 b\n" for n in range(count)))
    command = [sys.executable, "-c", UNDER_LIMITS, limits, "work.txt", "--simulate", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["1"] * len(limits.split()), done.stderr
    lines = done.stderr.splitlines()
    assert len(lines) == len(limits.split())
    assert all(line.startswith("pyvma: error: the host ") for line in lines)
    assert re.search(f"too little memory {purpose}, with [0-9,]+ allocations live", lines[-1])
