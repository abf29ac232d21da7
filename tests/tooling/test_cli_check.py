"""`pyvma check`: it passes on sound drivers, and names the step in which another goes wrong."""

import json
import os
import re
import subprocess
import sys

import pytest

from pyvma import Allocator, Device
from pyvma._cli import check, check_steps, main
from pyvma._cli.device_choice import PRESETS
from rig import drm_shim
from rig.paths import ROOT, TESTS
from rig.scenarios import MIB

NO_EXTRAS = "import sys; sys.modules.update(dict.fromkeys('hypothesis pytest numpy PIL'.split()))"
# Runs in every process of the check: the simulated driver does `action` in place of `call`.
FAULTY_DRIVER = """
import contextlib, ctypes, os, sys, threading
from pyvma._cli import device_choice
from rig.intercepts import intercepted_device

def open_simulated(profile, sound=device_choice.open_simulated):
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_void_p)
    calls = {{"{call}": (prototype, lambda *_: {action})}}
    return kept.enter_context(intercepted_device(kept.enter_context(sound(profile)), calls))

kept, device_choice.open_simulated = contextlib.ExitStack(), open_simulated
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the output, and the report with its steps by name. Each child runs `site` first."""

    def run(*options, site="", steps=check.STEPS):
        (tmp_path / "sitecustomize.py").write_text(site)
        paths = [tmp_path, TESTS, os.environ.get("PYTHONPATH")]
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, filter(None, paths))))
        monkeypatch.setattr(check, "STEPS", steps)
        status = main(["check", "--json", str(tmp_path / "report.json"), *options])
        report = json.loads((tmp_path / "report.json").read_text())
        report["steps"] = {step["name"]: step for step in report["steps"]}
        assert status == int(not report["passed"])
        out = capsys.readouterr().out
        for name, step in report["steps"].items():
            assert re.search(rf"\] {name} +{step['status']}\n", out)
        return out, report

    return run


def statuses(report):
    return [step["status"] for step in report["steps"].values()]


@pytest.mark.needs_execution
def test_it_passes_on_the_real_driver_with_no_extras(run, real_device):
    out, report = run(site=NO_EXTRAS)
    assert (report["passed"], report["validation"]) == (True, True), out
    assert "Mesa" in report["driver"] or real_device.device_type != "cpu"
    assert report["microseconds"]["vkAllocateMemory, 32 MiB"] > 0
    assert json.loads(out.partition("Profile: ")[2].splitlines()[0]) == report["profile"]
    with Device.simulated(report["profile"]) as copy:
        assert (copy.name, copy.memory_types) == (real_device.name, real_device.memory_types)


@pytest.mark.needs_execution
def test_it_passes_on_swiftshader_with_no_extras(run, real_driver, swiftshader, monkeypatch):
    for variable in ("VK_ICD_FILENAMES", "VK_DRIVER_FILES"):
        monkeypatch.setenv(variable, str(swiftshader))
    out, report = run("--device", "0", site=NO_EXTRAS)
    assert report["passed"] and "SwiftShader" in report["driver"], out


@pytest.mark.skipif(not drm_shim.DRIVER, reason="scripts/check-platforms drivers runs it")
def test_it_fails_where_no_copy_arrives(run, real_driver):
    out, report = run(site=NO_EXTRAS)
    assert statuses(report) == ["passed", *["failed"] * 4, "passed"], out
    for name in ("memory_types", "images", "defragmentation", "compaction"):
        assert "bytes are wrong" in report["steps"][name]["detail"]
    assert out.endswith("Did not pass: memory_types, images, defragmentation, compaction\n")


@pytest.mark.parametrize(
    ("call", "first_type"),
    # Type 0 is read back through type 2, which is the one that is not coherent.
    [("vkFlushMappedMemoryRanges", 2), ("vkInvalidateMappedMemoryRanges", 0)],
)
def test_it_fails_on_a_driver_that_drops_a_flush_or_an_invalidation(run, call, first_type):
    site = FAULTY_DRIVER.format(call=call, action=0)
    out, report = run("--simulate", "mobile", site=site, steps=check.STEPS[:2])
    assert f"memory type {first_type}: " in report["steps"]["memory_types"]["detail"]
    assert out.endswith("Did not pass: memory_types\n")


@pytest.mark.parametrize("step", ["defragmentation", "compaction"])
def test_it_fails_on_a_driver_that_loses_the_copy_of_a_moved_image(run, step):
    site = FAULTY_DRIVER.format(call="vkCmdCopyImage", action=0)
    _, report = run("--simulate", site=site, steps=("open", step))
    assert re.match("an image .* bytes are wrong", report["steps"][step]["detail"])


def test_it_fails_with_no_driver(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "pyvma", "check"],
        capture_output=True,
        text=True,
        env=os.environ | {"VK_ICD_FILENAMES": "absent.json", "VK_DRIVER_FILES": "absent.json"},
    )
    assert (done.returncode, done.stderr) == (1, "")
    assert re.search(r"open +failed\n +VulkanError: ", done.stdout)
    assert done.stdout.count("not run") == len(check.STEPS) - 1


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_crash_is_a_line_of_the_report_and_later_steps_run(run):
    words = "print(os.path.expanduser('~/x'), '\\x1b[2J', flush=True) or os.abort()"
    site = FAULTY_DRIVER.format(call="vkQueueSubmit", action=words)
    out, report = run("--simulate", site=site, steps=("open", "images", "memory_types"))
    assert statuses(report) == ["passed", "crashed", "crashed"]
    assert report["steps"]["images"]["detail"] == "ended by SIGABRT\n~/x \x1b[2J"
    assert "\x1b" not in out


def test_a_hang_is_a_line_of_the_report(run, monkeypatch):
    monkeypatch.setattr(check, "STEP_SECONDS", 0.2)
    _, report = run("--simulate", site="import threading; threading.Event().wait()")
    assert statuses(report) == ["hung", *["not run"] * (len(check.STEPS) - 1)]


def test_a_broken_rule_fails_a_step_whose_bytes_are_right(run):
    site = "from pyvma._cli import check_steps as steps\n"
    site += "from pyvma.testing._commands import Commands, c_uint64\n"
    site += "steps.check_open = lambda allocator: Commands(allocator.device).call(\n"
    site += "    'vkFreeMemory', allocator.device.handle, c_uint64(12345), None, returns=False)"
    _, report = run("--simulate", site=site)
    assert re.match(
        r"Vulkan's rules were broken:\n.*vkFreeMemory", report["steps"]["open"]["detail"]
    )


def test_a_device_that_is_not_there_is_refused_with_the_known_names(run, real_device):
    _, report = run("--device", "9")
    assert real_device.name in report["steps"]["open"]["detail"]


@pytest.mark.parametrize("preset", PRESETS)
def test_every_step_passes_on_each_preset_within_its_memory(preset):
    with Device.simulated(preset) as device:
        for name in check.STEPS:
            with Allocator(device) as allocator:
                getattr(check_steps, f"check_{name}")(allocator)
        assert device.simulator.violations == []
        assert device.simulator.peak_reserved_bytes <= 256 * MIB


def test_every_step_is_listed_and_in_the_manual():
    steps = [name[6:] for name in vars(check_steps) if name.startswith("check_")]
    assert [name for name in steps if name != "invariants"] == list(check.STEPS)
    manual = (ROOT / "docs" / "tooling.md").read_text(encoding="utf-8")
    assert [name for name in check.STEPS if f"| `{name}` |" not in manual] == []
