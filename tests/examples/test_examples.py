"""Every program in examples/ runs, and shows what it says it shows."""

import os
import re
import runpy
import shutil
from contextlib import ExitStack
from xml.etree import ElementTree

import pytest

from pyvma.testing._strategies import PRESETS
from rig.examples import launch
from rig.paths import EXAMPLES

NO_DRIVER = {"VK_ICD_FILENAMES": "absent.json", "VK_DRIVER_FILES": "absent.json"}


def load(name):
    return runpy.run_path(str(EXAMPLES / name))


def numbers(pattern, text):
    match = re.search(pattern.replace("#", r"([\d,]+)"), text)
    assert match, text
    return [int(group.replace(",", "")) for group in match.groups()]


@pytest.fixture(params=["real", "simulated"])
def output_of(request, capsys):
    """Runs an example under the validation layer, or as a program on the mobile GPU."""

    def on_real_device(name):
        load(name)["run"](request.getfixturevalue("real_device"))
        return capsys.readouterr().out

    return on_real_device if request.param == "real" else lambda name: launch(name, "mobile")


def check_demo(out):
    blocks, size, blocks_after, size_after = numbers(
        r"# blocks \(# MiB\) before, # blocks \(# MiB\) after", out
    )
    assert blocks_after < blocks and size_after < size * 2 / 3
    assert numbers("All # survivors kept every byte", out) == [2024]


@pytest.mark.needs_execution
def test_the_demo_keeps_every_byte_on_the_real_driver(real_device, capsys):
    load("demo.py")["run"](real_device)
    check_demo(capsys.readouterr().out)


def test_without_a_driver_the_demo_says_so_and_simulates():
    out = launch("demo.py", **NO_DRIVER)
    assert out.startswith("No real device") and "Device: Simulated" in out
    check_demo(out)


def test_the_demo_does_not_simulate_a_device_that_was_named():
    assert "Simulated" not in launch("demo.py", "--device", "no such GPU", status=1)


def test_the_demo_notices_a_wrong_byte(simulate):
    scene = load("demo.py")["Scene"](simulate("mobile"))
    scene.add_buffer()
    scene.add_image()
    assert scene.count_damaged() == 0
    for resource, data in scene.items:
        resource.allocation.write(bytes([data[-1] ^ 1]), len(data) - 1)
    assert scene.count_damaged() == 2


def test_the_ring_buffer_goes_round(output_of):
    out = output_of("ring_buffer.py")
    sent, ring, laps = numbers("sent # KiB through a ring of # KiB, which wrapped # times", out)
    assert laps >= sent // ring > 30


def test_the_texture_cache_evicts_and_reloads(output_of):
    out = output_of("texture_cache.py")
    hits, loads, reloads, resident = numbers(r"# hits and # loads, # of them .*\. # of 100", out)
    assert hits + loads == 744 * 8
    assert loads == 100 + reloads and 100 - resident <= reloads < 100
    assert 24 <= resident <= 32


@pytest.mark.needs_execution
@pytest.mark.parametrize("preset", [None, *PRESETS])
def test_the_runtime_agrees_with_numpy_and_breaks_no_rule(real_driver, preset):
    if not shutil.which("glslangValidator") and not os.environ.get("CI"):
        pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    out = launch("compute.py", "--validate", *(["--emulate", preset] if preset else []))
    assert out.splitlines()[1:] == [
        "300 kernels ran, and all 12,800 values agree with NumPy's",
        "The validation layer said nothing",
    ]


@pytest.mark.needs_execution
def test_the_shader_gives_the_right_values_before_and_after_its_buffer_moves(real_driver):
    if not shutil.which("glslangValidator") and not os.environ.get("CI"):
        pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    _, first, move, second, verdict = launch("own_device.py", "--validate").splitlines()
    assert first.endswith("all 65,536 values are right; they begin [1, 4, 7, 10]")
    assert len(set(numbers("from offset # to offset #", move))) == 2
    assert second.endswith("all 65,536 values are right; they begin [4, 13, 22, 31]")
    assert verdict == "The validation layer said nothing"


def test_the_own_device_example_would_hear_the_validation_layer(real_driver):
    example, messages = load("own_device.py"), []
    vk = example["vk"]
    with ExitStack() as cleanup:
        instance = example["create_instance"](cleanup, messages)
        physical_device = vk.vkEnumeratePhysicalDevices(instance)[0]
        wrong = vk.VkPhysicalDeviceProperties2()
        wrong.sType = vk.VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO
        vk.lib.vkGetPhysicalDeviceProperties2(physical_device, vk.ffi.addressof(wrong))
    assert any("sType" in message for message in messages)


@pytest.mark.parametrize("name", ["compute.py", "own_device.py"])
def test_a_missing_compiler_is_named(real_driver, tmp_path, name):
    out = launch(name, status=1, PATH=str(tmp_path))
    assert out == "glslangValidator is not on the PATH; on Debian, install glslang-tools\n"


def test_the_picture_shows_the_same_allocations_in_fewer_blocks(tmp_path):
    path = tmp_path / "picture.svg"
    out = launch("defragmentation_picture.py", path)
    before, after = numbers("# blocks before, # after", out)
    shapes = list(ElementTree.parse(path).getroot())
    assert sum(shape.text == "released" for shape in shapes) == before - after >= 3
    colours = load("defragmentation_picture.py")["COLOURS"].values()
    boxes = [shape for shape in shapes if shape.get("fill") in colours and not shape.get("rx")]
    left = sorted(box.get("width") for box in boxes if float(box.get("x")) < 420)
    assert left and left == sorted(box.get("width") for box in boxes if float(box.get("x")) > 420)
