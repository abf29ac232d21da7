"""The process in which `pyvma check` runs one step. Its arguments are STEP CHOICE ANSWER-FILE."""

import importlib.util
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyvma._cli import device_choice
from pyvma._errors import VulkanError
from pyvma._native import Allocator, Device


def _open(device: str | None, simulate: str | None, *, validation: bool) -> tuple[Device, bool]:
    """The device, and whether the validation layer watches it."""
    if simulate is not None:
        return device_choice.open_simulated(simulate), False
    # Longer numbers are parts of names.
    if device is not None and len(device) == 1 and device.isdecimal():
        names = Device.available()
        if int(device) >= len(names):
            raise ValueError(f"there is no device {device}; from 0, there are: {', '.join(names)}")
        device = names[int(device)]
    if validation:
        with suppress(VulkanError):
            return Device.open(device, validation=True), True
    return Device.open(device), False


def _run(name: str, choice: dict[str, Any]) -> dict[str, Any]:
    # The kit's checks need no extras, but its __init__ does, so the package is entered without it.
    kit = importlib.util.find_spec("pyvma.testing")
    assert kit is not None
    sys.modules.setdefault(kit.name, importlib.util.module_from_spec(kit))
    from pyvma._cli import check_steps
    from pyvma.testing._invariants import check_driver, check_invariants

    device, is_watched = _open(**choice, validation=name != "timings")
    try:
        allocator = Allocator(device)
        facts: dict[str, Any] = getattr(check_steps, f"check_{name}")(allocator) or {}
        check_invariants(allocator, [])
        allocator.close()
        device.close()
    finally:
        # A broken rule explains more than the wrong bytes that follow from it.
        check_driver(device)
    return facts | {"validation": is_watched} if name == "open" else facts


def _main(name: str, choice: str, answer: str) -> None:
    fault, facts = "", {}
    try:
        facts = _run(name, json.loads(choice))
    except AssertionError as error:
        fault = str(error) or "an assertion failed"
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    Path(answer).write_text(json.dumps([fault, facts]), encoding="utf-8")


if __name__ == "__main__":
    _main(*sys.argv[1:])
