"""examples/own_device.py on the memory of each preset and of each real GPU's table."""

import os
import shutil
import sys

import pytest

from pyvma import Device, MemoryProperty
from pyvma.testing._strategies import PRESETS
from rig.paths import EXAMPLES

pytestmark = pytest.mark.needs_execution
EXAMPLE = EXAMPLES / "own_device.py"
# `write` flushes by itself, so these spell it out, in non-coherent memory where there is some.
BY_HAND = {
    "allocator.find_memory_type(buffer_usage=usage)": "HOST_TYPE",
    "buffer.write(values)": "with buffer.map() as view: view[:] = values.tobytes()\n"
    "            buffer.flush()",
}


def load(changes):
    source, program = EXAMPLE.read_text(), {"__file__": str(EXAMPLE), "__name__": "compute"}
    for old, new in changes.items():
        assert source.count(old) == 1
        source = source.replace(old, new)
    exec(source, program)
    return program


@pytest.fixture(scope="module")
def shader(real_driver):
    if not shutil.which("glslangValidator") and not os.environ.get("CI"):
        pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    return load({})["compile_shader"]()


@pytest.fixture
def run(shader, monkeypatch, capsys):
    def run(profile, changes, **names):
        program = load(changes)
        program.update(names, compile_shader=lambda: shader)
        monkeypatch.setattr(sys, "argv", ["own_device.py", "--validate", "--emulate", profile])
        program["main"]()
        out = capsys.readouterr().out
        assert out.count("all 65,536 values are right") == 2, profile
        assert out.endswith("The validation layer said nothing\n"), profile

    return run


@pytest.fixture(params=["presets", "tables"])
def gpus(request):
    if request.param == "presets":
        return PRESETS
    tables = sorted(map(str, request.getfixturevalue("shared_data").glob("devices/*.json")))
    assert len(tables) == 22
    return tables


def non_coherent_type(profile):
    host = MemoryProperty.HOST_VISIBLE | MemoryProperty.HOST_COHERENT
    with Device.simulated(profile) as device:
        kinds = [entry.flags & host for entry in device.memory_types]
    return (
        kinds.index(MemoryProperty.HOST_VISIBLE) if MemoryProperty.HOST_VISIBLE in kinds else None
    )


def test_the_example_is_right_on_every_gpu(run, gpus):
    for profile in gpus:
        run(profile, {})


def test_without_its_flush_it_is_wrong_on_every_gpu_with_non_coherent_memory(run, gpus):
    found = {gpu: index for gpu in gpus if (index := non_coherent_type(gpu)) is not None}
    assert found
    for profile, index in found.items():
        run(profile, BY_HAND, HOST_TYPE=index)
        with pytest.raises(SystemExit, match=r"First dispatch: .* values are wrong"):
            run(profile, BY_HAND | {"buffer.flush()": ""}, HOST_TYPE=index)


def test_coherent_memory_hides_the_missing_flush(run):
    run("integrated", BY_HAND | {"buffer.flush()": ""}, HOST_TYPE=1)
