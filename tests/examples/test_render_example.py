"""examples/render.py draws the right pictures while its memory moves, and each check can fail."""

import os
import re
import shutil
import sys
import threading
import zlib
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from types import ModuleType, SimpleNamespace

import numpy as np
import PIL.Image
import pytest

import pyvma
from pyvma import MemoryProperty
from rig.examples import launch
from rig.held_work import holding
from rig.paths import EXAMPLES
from rig.scenarios import MIB

WIDTH, HEIGHT = 320, 180
# With either count the ball is the last mesh to be replaced, so it ends in the same place.
FEW, FIRST_WAVE = 6, 70
SMALL, STREAM, ONE_SQUEEZE = (96, 54), 1000, 170
MIPMAPS = "batch.generate_mipmaps(texture)"
PIXELS = "batch.write(texture, pixels)"
# A slice never moves, so meshes that move need a buffer each.
MESH_BUFFERS = {
    "self.vertices.allocate(vertices.nbytes)": "self.allocator.create_buffer("
    "vertices.nbytes, BufferUsage.VERTEX_BUFFER)",
    "[mesh.offset]": "[0]",
}
UPLOAD = "texture.load())\n        batch.submit()"


@pytest.fixture(autouse=True)
def tools(real_driver, monkeypatch):
    if not shutil.which("glslangValidator") and not os.environ.get("CI"):
        pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    monkeypatch.syspath_prepend(EXAMPLES)
    # Older layers look for hazards between submissions only when asked.
    across = "VALIDATION_CHECK_ENABLE_SYNCHRONIZATION_VALIDATION_QUEUE_SUBMIT"
    monkeypatch.setenv("VK_LAYER_ENABLES", across)
    monkeypatch.setenv("LP_NUM_THREADS", "1")  # more only cost time on pictures this small


def load(changes):
    """The example, with each key of `changes` replaced in its source."""
    names = ("render_scene", "render_pipeline", "render")
    sources = {name: (EXAMPLES / f"{name}.py").read_text() for name in names}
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
def allocator_on(gpu, validation=True):
    with (
        pyvma.Device.open(validation=validation, emulate=gpu) as device,
        pyvma.Allocator(device, frames_in_use=2) as allocator,
    ):
        yield allocator


def run(allocator, frames, changes=None, after_frame=None, size=(WIDTH, HEIGHT), **options):
    """The last picture, the checksum and statistics at each frame, and where resources were."""
    example = load(changes or {})
    seen = SimpleNamespace(checksums=[], history=[], places=defaultdict(dict), draws=[])
    draw, prepare = example.Pipeline.draw, example.Assets.prepare

    def watched_prepare(assets, model):
        for resource in (assets.meshes[model.mesh], assets.textures[model.texture]):
            places = seen.places[resource]
            if not isinstance(resource, pyvma.Slice) and resource.generation not in places:
                is_local = MemoryProperty.DEVICE_LOCAL in resource.allocation.properties
                places[resource.generation] = "V" if is_local else "H"
        return prepare(assets, model)

    def watched_draw(pipeline, frame, draws):
        draw(pipeline, frame, draws)
        seen.draws.append([(it.mesh.generation, it.uniforms, it.uniform_offset) for it in draws])
        seen.history.append(allocator.statistics())
        if after_frame:
            after_frame(frame)

    def show(frame, picture):
        assert frame == len(seen.checksums)
        seen.checksums.append(zlib.crc32(picture, *seen.checksums[-1:]))
        seen.picture = picture

    example.Pipeline.draw, example.Assets.prepare = watched_draw, watched_prepare
    seen.moves = example.render(allocator, size, frames, show, **options)
    return seen


def journeys(seen, kind):
    """For each resource, a letter for each place: V is video memory, and H the host's."""
    return ["".join(places.values()) for it, places in seen.places.items() if isinstance(it, kind)]


@cache
def uncompacted(frames):
    with allocator_on(None, validation=False) as allocator:
        seen = run(allocator, frames, size=SMALL, compacts=False)
    assert seen.moves == 0 and len(seen.checksums) == frames
    return seen


def assert_only_retired_are_left(allocator):
    allocator.collect(everything=True)
    assert allocator.allocations() == []


def assert_nothing_is_left(device):
    assert device.validation_messages == []
    if simulator := device.simulator:
        assert simulator.violations == []
        assert (simulator.memory_objects, simulator.buffers, simulator.images) == (0, 0, 0)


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
    """There are at most 32 kites' textures, and targets, arenas, staging and what is retired."""
    limits = {"allocation_count": 60, "block_bytes": 40 * MIB}
    return {name for name in limits for frame in history if getattr(frame, name) > limits[name]}


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("gpu", "frames"), [(None, FEW), ("discrete", FEW), ("mobile", FIRST_WAVE)]
)
def test_the_scene_is_right_and_nothing_is_left(gpu, frames, recwarn):
    with allocator_on(gpu) as allocator:
        seen = run(allocator, frames)
        assert_only_retired_are_left(allocator)
    assert faults_in(seen.picture) == set()
    assert len(seen.history) == frames and excesses_in(seen.history) == set()
    assert_nothing_is_left(allocator.device)
    assert not recwarn


def stream(allocator, frames, changes=None, after_frame=None):
    """A run with compaction. It must show what a run without does, and never wait for idle."""
    import vulkan as vk

    expected, idle_at = uncompacted(STREAM).checksums[:frames], []
    changes = (changes or {}) | {"scene.models(frame, frames)": f"scene.models(frame, {STREAM})"}
    with pytest.MonkeyPatch.context() as patch:
        for name in ("vkQueueWaitIdle", "vkDeviceWaitIdle"):

            def wait(handle, wait=getattr(vk, name)):  # noqa: B008
                idle_at.append(allocator.frame_index)
                wait(handle)

            patch.setattr(vk, name, wait)
        seen = run(allocator, frames, changes, after_frame, SMALL)
    assert seen.checksums == expected
    assert idle_at == [frames - 1], "only the pipeline's end may wait"
    assert_only_retired_are_left(allocator)
    return seen


@pytest.mark.needs_execution
def test_a_thousand_frames_look_the_same_with_compaction_and_take_less_memory(recwarn):
    with allocator_on(None) as allocator:
        seen = stream(allocator, STREAM)
    assert_nothing_is_left(allocator.device)
    assert not recwarn
    assert excesses_in(seen.history) == set()
    assert len(journeys(seen, pyvma.Slice)) > STREAM and len(journeys(seen, pyvma.Image)) > 150
    assert sum(len(journey) > 1 for journey in journeys(seen, pyvma.Image)) >= 10
    # All the meshes share a buffer. Each frame's uniforms share one, and so one descriptor.
    assert len({mesh for frame in seen.draws for mesh, _, _ in frame}) == 1
    assert len({uniforms for frame in seen.draws for _, uniforms, _ in frame}) <= 4
    assert all(len({offset for _, _, offset in frame}) == len(frame) for frame in seen.draws)
    with_, without = (sum(it.block_bytes for it in r.history) for r in (seen, uncompacted(STREAM)))
    assert with_ < 0.9 * without


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("frames", "changes", "kinds", "squeezes"),
    [(STREAM, {}, [pyvma.Image], 4), (ONE_SQUEEZE, MESH_BUFFERS, [pyvma.Image, pyvma.Buffer], 1)],
    ids=["as it is", "a buffer for each mesh"],
)
def test_the_frames_look_the_same_while_the_budget_falls_and_rises(
    frames, changes, kinds, squeezes, recwarn
):
    from render_scene import budget

    usage = []
    with allocator_on("discrete") as allocator:
        simulator = allocator.device.simulator

        def squeeze(frame):
            usage.append(allocator.budgets()[0].usage)
            simulator.set_budget(0, budget(frame))

        seen = stream(allocator, frames, changes, squeeze)
        assert simulator.calls["vkQueueWaitIdle"] == simulator.calls["vkDeviceWaitIdle"] == 0
    assert_nothing_is_left(allocator.device)
    assert not recwarn
    assert changes or excesses_in(seen.history) == set()
    for kind in kinds:
        came_back = [journey for journey in journeys(seen, kind) if re.search("VH+V", journey)]
        assert len(came_back) >= 3 * squeezes
    # Each time the budget is about to rise again, the heap has come down to it.
    rises = [f for f in range(1, frames) if budget(f - 1) == budget(f) < budget(f + 1)]
    assert len(rises) == squeezes and all(min(usage[f - 10 : f]) <= budget(f) for f in rises)


@pytest.mark.needs_execution
def test_the_checksums_would_show_a_texture_that_a_move_had_spoilt():
    spoil = """
                for level in range(resource.mip_levels):
                    resource.write(bytes(len(resource.read(level))), level)"""
    with allocator_on(None, validation=False) as allocator:
        seen = run(allocator, FIRST_WAVE, {"moves += 1": "moves += 1" + spoil}, size=SMALL)
    expected = uncompacted(FIRST_WAVE).checksums
    assert seen.checksums[0] == expected[0] and seen.checksums[-1] != expected[-1]


@pytest.mark.needs_execution
def test_the_program_saves_the_picture(tmp_path):
    path = tmp_path / "scene.png"
    out = launch("render.py", path, f"--frames={FEW}", f"--height={HEIGHT}", "--validate")
    assert out.endswith("The validation layer said nothing\n")
    with PIL.Image.open(path) as picture:
        assert picture.format == "PNG" and faults_in(np.asarray(picture)) == set()


@pytest.mark.needs_execution
@pytest.mark.parametrize("options", ["--no-compact", "--emulate=discrete --squeeze"])
def test_the_program_prints_its_moves_and_one_checksum(options, tmp_path, monkeypatch, capsys):
    arguments = [f"--frames={FIRST_WAVE}", f"--height={SMALL[1]}", *options.split()]
    monkeypatch.setattr(sys, "argv", ["render.py", str(tmp_path / "scene.png"), *arguments])
    load({}).main()
    moves, checksum = re.search(r"Moves: (\d+).*: (\w+)", capsys.readouterr().out).groups()
    assert (moves == "0") == (options == "--no-compact")
    assert int(checksum, 16) == uncompacted(FIRST_WAVE).checksums[-1]


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("old", "new", "faults"),
    [
        ("depthTestEnable=True", "depthTestEnable=False", {"depth", "meshes"}),
        ("width.bit_length()", "1", {"mipmaps"}),
        (
            MIPMAPS,
            f"{MIPMAPS}; batch.write(texture, bytes(4), mip_level=width.bit_length() - 1)",
            {"mipmaps"},
        ),
        (PIXELS, "batch.write(texture, pixels[:, ::-1])", {"textures"}),
        (PIXELS, "batch.write(texture, pixels[[0, 0, 2, 3][:layers]])", {"textures"}),
        ("max(updated + 1, 0) / frames", "0", {"meshes"}),
    ],
    ids=["no depth test", "no mipmaps", "a wrong level", "upside down", "a wrong layer", "stale"],
)
def test_the_pixels_show_a_fault(old, new, faults):
    with allocator_on(None) as allocator:
        seen = run(allocator, FEW, {old: new})
    assert faults_in(seen.picture) == faults


def test_what_is_not_retired_piles_up_and_leaks():
    changes = {
        "self.allocator.retire(self.meshes.pop(asset))": "self.meshes.pop(asset)",
        "self.allocator.retire(self.textures.pop(asset))": "self.textures.pop(asset)",
        "self.allocator.retire(self.vertices.close)": "",
        "WAVE, KITES = 100, 16": "WAVE, KITES = 16, 16",  # a new kite in every frame
    }
    with pytest.warns(ResourceWarning, match="leaked"), allocator_on(None, False) as allocator:
        seen = run(allocator, FIRST_WAVE, changes, size=SMALL, compacts=False)
    assert excesses_in(seen.history) == {"allocation_count", "block_bytes"}


@pytest.mark.needs_execution
@pytest.mark.parametrize("old", ["uniforms, place.offset)", "[mesh.offset]"])
def test_the_checksums_would_show_a_slice_that_is_bound_without_its_offset(old):
    changes = {old: re.sub(r"\w+\.offset", "0", old)}
    with allocator_on(None, validation=False) as allocator:
        seen = run(allocator, FEW, changes, size=SMALL)
    assert seen.checksums != uncompacted(FEW).checksums


def test_the_layer_would_report_a_view_that_is_never_destroyed():
    changes = {
        "self.allocator.retire(self.descriptors.pop(key).close)": "del self.descriptors[key]"
    }
    with allocator_on(None) as allocator:
        run(allocator, 1, changes)
    assert any("VkImageView" in message for message in allocator.device.validation_messages)


@pytest.mark.parametrize(
    ("ending", "patience", "expected"), [("submit", 60, True), ("finish", 0.2, False)]
)
def test_two_frames_at_a_time_are_submitted_while_the_gpu_stands_still(ending, patience, expected):
    """Those with moves too. Unless an upload waits: then a timer has to let the GPU go on."""
    frames, gave_up = FIRST_WAVE if expected else 4, threading.Event()
    # The layer can hold up a signal for ten seconds while another thread waits for the queue.
    with (
        allocator_on("discrete", validation=expected) as allocator,
        holding(allocator.device) as gpu,
    ):
        timers = []

        def let_go():
            for timer in timers[-1:]:
                timer.cancel()
                timer.join()
            gpu.release()

        def after_frame(frame):
            if frame % 2 == 1:
                let_go()
                if frame + 1 < frames and not gave_up.is_set():
                    gpu.submit()
                    timers.append(threading.Timer(patience, lambda: (gave_up.set(), gpu.release())))
                    timers[-1].start()

        changes = {UPLOAD: UPLOAD.replace("submit", ending)}
        try:
            seen = run(allocator, frames, changes, after_frame, SMALL)
        finally:
            let_go()
    assert gave_up.is_set() != expected
    assert_nothing_is_left(allocator.device)
    if expected:
        assert seen.moves > 0 and seen.checksums == uncompacted(frames).checksums


def test_the_layer_would_report_a_hazard_between_frames():
    # A transfer between the two would order them with its barriers.
    changes = {
        ", pDependencies=[in_turn]": "",
        "pipeline.draw(frame, ": "for slot in (0, 1): pipeline.draw(slot, ",
    }
    with allocator_on(None) as allocator:
        run(allocator, 1, changes)
    assert any("SYNC-HAZARD" in message for message in allocator.device.validation_messages)
