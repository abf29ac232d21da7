"""`pyvma check`: runs each step in a process of its own, and reports how it ended."""

import argparse
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from pyvma._cli.device_choice import add_device_choice, profile_file
from pyvma._cli.options import Commands
from pyvma._cli.output import check_not_input, print_table, write_file
from pyvma._native import VERSION
from pyvma._text import printable

# The functions of check_steps.py, which only a child imports. The first must pass for the rest.
STEPS = ("open", "memory_types", "images", "defragmentation", "compaction", "timings")
STEP_SECONDS, TOTAL_SECONDS = 20.0, 57.0
_LINES, _COLUMNS = 8, 400  # the most that is kept of one step's complaints


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "test pyvma on this machine's driver, and report what to send with a bug"
    parser = commands.add_parser("check", help=summary, description=summary)
    add_device_choice(
        parser, default="the best; one digit is a position, from 0", bare="the mobile preset"
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="write the report there too")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    check_not_input(arguments.json, profile_file(arguments.simulate))
    simulate = "mobile" if arguments.simulate is True else arguments.simulate
    choice = {"device": arguments.device, "simulate": simulate}
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    report: dict[str, Any] = {"version": 1, "pyvma": VERSION, "system": system, "steps": []}
    print(f"pyvma {VERSION} on {system}\n")
    deadline = monotonic() + TOTAL_SECONDS
    for number, name in enumerate(STEPS, 1):
        print(f"[{number}/{len(STEPS)}] {name:16} ", end="", flush=True)
        seconds = min(STEP_SECONDS, deadline - monotonic())
        if seconds > 0 and (number == 1 or "profile" in report):
            status, detail, facts = _run_step(name, choice, seconds)
        else:
            status, detail, facts = "not run", "", {}
        lines = _shareable(detail)
        print(status, *map(printable, lines), sep="\n      ", flush=True)
        report["steps"].append({"name": name, "status": status, "detail": "\n".join(lines)})
        report |= facts
    faults = [step["name"] for step in report["steps"] if step["status"] != "passed"]
    report["passed"] = not faults
    _print_facts(report)
    print(f"\nDid not pass: {', '.join(faults)}" if faults else "\nEvery step passed.")
    if arguments.json is not None:
        write_file(arguments.json, f"{json.dumps(report, indent=2)}\n".encode())
    return int(bool(faults))


def _run_step(name: str, choice: dict[str, Any], seconds: float) -> tuple[str, str, dict[str, Any]]:
    """Its status, what went wrong, and what it adds to the report."""
    # Files, since a driver may print anything, and its helpers may keep a pipe open.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        answer, log = Path(folder, "answer"), Path(folder, "log")
        # With -P, a file in the user's folder cannot stand in for a module.
        command = [sys.executable, "-P", "-m", "pyvma._cli.check_child"]
        with log.open("wb") as output:
            child = subprocess.Popen(
                [*command, name, json.dumps(choice), answer],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            code = child.wait(seconds)
        except subprocess.TimeoutExpired:
            return "hung", f"stopped after {seconds:.0f} s", {}
        finally:
            child.kill()
            # A process that is stuck in the kernel's driver does not die.
            with suppress(subprocess.TimeoutExpired):
                child.wait(1)
        if code != 0 or not answer.exists():
            last_words = log.read_text(encoding="utf-8", errors="replace").splitlines()[-3:]
            return "crashed", "\n".join([_ending(code), *last_words]), {}
        fault, facts = json.loads(answer.read_text(encoding="utf-8"))
    return "failed" if fault else "passed", fault, facts


def _ending(code: int) -> str:
    with suppress(ValueError):
        return f"ended by {signal.Signals(-code).name}"
    return f"ended with status {code:#x}" if code > 255 else f"ended with status {code}"


def _shareable(text: str) -> list[str]:
    """The start of a message, without the home folder, whose name is usually the user's."""
    home = os.path.expanduser("~").rstrip(os.sep)
    lines = (text.replace(home + os.sep, f"~{os.sep}") if home else text).splitlines()
    return [line[:_COLUMNS] for line in lines[:_LINES]]


def _print_facts(report: dict[str, Any]) -> None:
    if "profile" not in report:
        return
    print(f"\nDevice: {printable(report['profile']['name'])}")
    print(f"Driver: {printable(report['driver'])}")
    print(f"Validation layer: {'on' if report['validation'] else 'off'}")
    if "memory_types" in report:
        print(f"Memory types checked: {', '.join(map(str, report['memory_types']))}")
    if "microseconds" in report:
        rows = [(call, f"{time:,.1f}") for call, time in report["microseconds"].items()]
        print_table("Median times, from Python, with no layer", ("Call", ">Microseconds"), rows)
    print(f"\nProfile: {json.dumps(report['profile'])}")
