"""examples/render.py draws the right picture in bounded memory, and each check of that can fail."""

import os
import shutil
import sys
import threading
from contextlib import contextmanager
from types import ModuleType

import numpy as np
import PIL.Image
import pytest

import pyvma
from rig.examples import launch
from rig.held_work import holding
from rig.paths import EXAMPLES
from rig.scenarios import MIB

WIDTH, HEIGHT = 320, 180
# With either count the ball is the last mesh to be replaced, so it ends in the same place.
MANY, FEW = 202, 6
MIPMAPS = "textures.generate_mipmaps()"


@pytest.fixture(autouse=True)
def tools(real_driver, monkeypatch):
    if not shutil.which("glslangValidator") and not os.environ.get("CI"):
        pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    monkeypatch.syspath_prepend(EXAMPLES)
    # Older layers look for hazards between submissions only when asked.
    across = "VALIDATION_CHECK_ENABLE_SYNCHRONIZATION_VALIDATION_QUEUE_SUBMIT"
    monkeypatch.setenv("VK_LAYER_ENABLES", across)


def load(changes):
    """The example, with each key of `changes` replaced in its source."""
    sources = {
        name: (EXAMPLES / f"{name}.py").read_text() for name in ("render_pipeline", "render")
    }
    for old in changes:
        assert "".join(sources.values()).count(old) == 1, old
    with pytest.MonkeyPatch.context() as patch:
        import render_pipeline

        for name, source in sources.items():
            for old, new in changes.items():
                source = source.replace(old, new)
            module = ModuleType(name)
            exec(source, vars(module))
            module.compile_shader = render_pipeline.compile_shader  # which keeps its results
            patch.setitem(sys.modules, name, module)
    return module


@contextmanager
def allocator_on(gpu):
    with (
        pyvma.Device.open(validation=True, emulate=gpu) as device,
        pyvma.Allocator(device, frames_in_use=2) as allocator,
    ):
        yield allocator


def run(allocator, frames, changes=None, after_frame=lambda frame: None):
    """The picture, and the allocator's statistics after each frame."""
    example, history = load(changes or {}), []
    draw = example.Pipeline.draw

    def watched(pipeline, frame, meshes):
        draw(pipeline, frame, meshes)
        history.append(allocator.statistics())
        after_frame(frame)

    example.Pipeline.draw = watched
    return example.render(allocator, (WIDTH, HEIGHT), frames), history


def faults_in(picture):
    """The names of the checks that a picture fails."""
    r, g, b, _ = np.moveaxis(picture.astype(int), -1, 0)
    red, blue = (r > 2 * g) & (abs(g - b) < 25), (b > 2 * g) & (b > 3 * r)
    orange = (r > 1.5 * g) & (g > 3 * b + 20)

    # Where the ray through each of the lowest pixels meets the floor, by render.vert's camera.
    row, column = np.mgrid[145:HEIGHT, :WIDTH] + 0.5
    z = 2.4 * 2 / (2 * row / HEIGHT - 0.5)
    x = (2 * column / WIDTH - 1) * WIDTH / HEIGHT * z / 2.4
    is_white = (np.floor(2 * x) + np.floor(2 * z)) % 2 == 1
    inside = (abs(2 * x % 1 - 0.5) < 0.35) & (abs(2 * z % 1 - 0.5) < 0.35)
    floor_is_right = (abs(g[145:] - np.where(is_white, 231, 26))[inside] < 8).all()

    # No floor lies above the horizon, so there the box shows even without a depth test.
    has_bricks = 0.4 < red[36:44, 114:170].mean() < 0.95
    cone_is_in_front = orange[124:130, 210:236].all() and not blue[80:100, 218:226].any()
    ball_has_arrived = blue[55:100, 160:210].mean() > 0.25 and not red[65:85, 166:180].any()
    passed = {
        "textures": floor_is_right and has_bricks,
        # Far away the checks merge into the mean of their colours, in linear light.
        "mipmaps": (abs(g[47:56, 230:] - 171) < 4).all(),
        "depth": cone_is_in_front,
        "meshes": ball_has_arrived and not blue[:, :150].any(),
    }
    return {name for name, is_right in passed.items() if not is_right}


def excesses_in(history):
    """There are three images, four meshes and three retired ones, and three frames' staging."""
    limits = {"allocation_count": 10, "block_bytes": 16 * MIB}
    return {name for name in limits for frame in history if getattr(frame, name) > limits[name]}


@pytest.mark.needs_execution
@pytest.mark.parametrize("gpu", [None, "discrete", "mobile"])
def test_the_scene_is_right_after_hundreds_of_frames_and_nothing_is_left(gpu, recwarn):
    with allocator_on(gpu) as allocator:
        picture, history = run(allocator, MANY)
        assert allocator.allocations() == []
    assert faults_in(picture) == set()
    assert len(history) == MANY and excesses_in(history) == set()
    assert allocator.device.validation_messages == [] and not recwarn
    if simulator := allocator.device.simulator:
        assert simulator.violations == []
        assert (simulator.memory_objects, simulator.buffers, simulator.images) == (0, 0, 0)


@pytest.mark.needs_execution
def test_the_program_saves_the_picture(tmp_path):
    path = tmp_path / "scene.png"
    out = launch("render.py", path, f"--frames={FEW}", f"--height={HEIGHT}", "--validate")
    assert out.endswith("The validation layer said nothing\n")
    with PIL.Image.open(path) as picture:
        assert picture.format == "PNG" and faults_in(np.asarray(picture)) == set()


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("old", "new", "faults"),
    [
        ("depthTestEnable=True", "depthTestEnable=False", {"depth", "meshes"}),
        ("scene.TEXTURE_SIDE.bit_length()", "1", {"mipmaps"}),
        (MIPMAPS, f"{MIPMAPS}; textures.write(bytes(4), mip_level=7)", {"mipmaps"}),
        ("data=pixels", "data=pixels[:, ::-1]", {"textures"}),
        ("data=pixels", "data=pixels[[0, 0, 2, 3]]", {"textures"}),
        ("(frame + 1) / frames", "0", {"meshes"}),
    ],
    ids=["no depth test", "no mipmaps", "a wrong level", "upside down", "a wrong layer", "stale"],
)
def test_the_pixels_show_a_fault(old, new, faults):
    with allocator_on(None) as allocator:
        picture, _ = run(allocator, FEW, {old: new})
    assert faults_in(picture) == faults


def test_meshes_that_are_not_retired_pile_up_and_leak():
    changes = {"allocator.retire(meshes[index])": "", "vertices.nbytes": "4 << 20"}
    # Larger buffers would have more vertices to draw.
    changes["mesh.size // VERTEX_SIZE"] = "3"
    with pytest.warns(ResourceWarning, match="leaked"), allocator_on(None) as allocator:
        _, history = run(allocator, FEW, changes)
    assert excesses_in(history) == {"allocation_count", "block_bytes"}


@pytest.mark.parametrize(
    ("ending", "patience", "expected"), [("submit", 60, True), ("finish", 0.2, False)]
)
def test_two_frames_are_submitted_while_the_gpu_stands_still(ending, patience, expected):
    """Unless an upload waits: then a timer has to let the GPU go on first."""
    overlapped = []
    with allocator_on("discrete") as allocator, holding(allocator.device) as gpu:
        timer = threading.Timer(patience, lambda: (overlapped.append(False), gpu.release()))

        def after_frame(frame):
            if frame == 0:
                gpu.submit()
                timer.start()
            elif frame == 2:
                overlapped.append(True)
                timer.cancel()
                timer.join()
                gpu.release()

        run(allocator, 3, {"batch.submit()": f"batch.{ending}()"}, after_frame)
    assert overlapped[0] == expected


def test_the_layer_would_report_a_hazard_between_frames():
    # An upload between the two would order them with its barriers.
    twice = "pipeline.draw(0, meshes); pipeline.draw(1, meshes)"
    changes = {", pDependencies=[in_turn]": "", "pipeline.draw(frame, meshes)": twice}
    with allocator_on(None) as allocator:
        run(allocator, 1, changes)
    assert any("SYNC-HAZARD" in message for message in allocator.device.validation_messages)
