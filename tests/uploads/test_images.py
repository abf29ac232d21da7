"""Pixels in and out of images, their mipmaps and their layouts."""

import math
import random
import warnings

import numpy as np
import pytest
from PIL import Image as Pillow

from pyvma import (
    Allocator,
    Format,
    ImageLayout,
    ImageUsage,
    StateError,
    VmaWarning,
    VulkanError,
)
from pyvma.testing._commands import recording
from rig.scenarios import DEVICE, MIB, RGBA8, TEXTURE, behind_a_hole, pattern
from rig.structs import borrow

SOURCE, TARGET = ImageUsage.TRANSFER_SRC, ImageUsage.TRANSFER_DST
CUBE = 0x10  # VK_IMAGE_CREATE_CUBE_COMPATIBLE_BIT
COLOUR = {
    Format.R8_UNORM: ("u1", 1),
    Format.B8G8R8A8_SRGB: ("u1", 4),
    Format.R16G16_SINT: ("i2", 2),
    Format.R16G16B16A16_SFLOAT: ("f2", 4),
    Format.R32G32B32_SFLOAT: ("f4", 3),
    Format.R5G6B5_UNORM_PACK16: ("u2", 1),
    Format.A2B10G10R10_UNORM_PACK32: ("u4", 1),
}
COMPRESSED = {Format.BC1_RGBA_UNORM_BLOCK: ("u1", 8), Format.BC7_UNORM_BLOCK: ("u1", 16)}
DEPTH = {
    Format.D16_UNORM: {"depth": "u2"},
    Format.D32_SFLOAT: {"depth": "f4"},
    Format.D24_UNORM_S8_UINT: {"depth": "u4", "stencil": "u1"},
    Format.D32_SFLOAT_S8_UINT: {"depth": "f4", "stencil": "u1"},
}


def pixels(*shape, dtype="u1", seed=0):
    """Values that every format of this type keeps: depth has 24 bits, or lies in [0, 1]."""
    draw = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return draw.random(shape).astype(dtype)
    return draw.integers(0, min(np.iinfo(dtype).max, 2**24), shape, dtype)


def texture(allocator, extent=(4, 2), format=RGBA8, usage=TEXTURE, **options):
    return allocator.create_image(extent, format, usage, **options)


def round_trip(allocator, seed):
    """Writes random regions of a random image, by themselves or in a batch, and reads all back."""
    draw = random.Random(seed)
    format = draw.choice([*COLOUR, *COMPRESSED, *DEPTH])
    sort = draw.choice(
        ["2d", "array", "cube", *(["1d", "3d", "linear"] if format in COLOUR else [])]
    )
    sides = [draw.randint(2, 37) for _ in range({"1d": 1, "3d": 3}.get(sort, 2))]
    sides = [sides[0]] * 2 if sort == "cube" else sides
    layers = {"array": 3, "cube": 6}.get(sort, 1)
    levels = 1 if sort == "linear" else draw.randint(1, max(sides).bit_length())
    options = {"mip_levels": levels, "array_layers": layers, "tiling": int(sort == "linear")}
    image = texture(allocator, sides, format, create_flags=CUBE * (sort == "cube"), **options)
    block = 4 if format in COMPRESSED else 1
    aspects = {name: (dtype, 1) for name, dtype in DEPTH.get(format, {}).items()}
    aspects = aspects or {"color": (COLOUR | COMPRESSED)[format]}
    batch, model = allocator.transfers(), {}
    write = batch.write if draw.random() < 0.5 else lambda image, *a, **k: image.write(*a, **k)
    for turn in range(6):
        level, aspect = draw.randrange(levels), draw.choice(list(aspects))
        size = [max(side >> level, 1) for side in sides]
        blocks, (dtype, channels) = [math.ceil(side / block) for side in size], aspects[aspect]
        part = {"mip_level": level, "aspect": aspect}
        if (level, aspect) not in model:
            model[level, aspect] = pixels(layers, *blocks[::-1], channels, dtype=dtype, seed=seed)
            write(image, model[level, aspect], **part)
        spans = [sorted(draw.sample(range(count + 1), 2)) for count in (*blocks, layers)]
        target = model[level, aspect][tuple(slice(*span) for span in reversed(spans))]
        target[...] = pixels(*target.shape, dtype=dtype, seed=turn)
        *box, (layer, end) = spans
        offset = [start * block for start, _ in box]
        extent = [min(b * block, side) - a * block for (a, b), side in zip(box, size, strict=True)]
        region = {"offset": offset, "extent": extent, "layer": layer, "layer_count": end - layer}
        write(image, target, **part, **region)
    batch.finish()
    found = [(image.to_numpy(**part, **region), target)]
    found += [(image.to_numpy(n, aspect=a, layer_count=layers), model[n, a]) for n, a in model]
    for array, expected in found:
        assert (array.dtype, array.shape) == (expected.dtype, expected.shape), seed
        is_padded = format == Format.D24_UNORM_S8_UINT and array.dtype == "u4"
        assert np.array_equal(array & 0xFFFFFF if is_padded else array, expected), seed
    image.destroy()


@pytest.mark.needs_execution
@pytest.mark.parametrize("profile", ["discrete", "mobile"])
@pytest.mark.parametrize("driver", ["simulated", "emulated"])
def test_random_regions_of_random_images_come_back(simulate, driver, profile):
    allocator = simulate(profile)
    for seed in range(40):
        round_trip(allocator, seed + 100 * len(profile))


@pytest.mark.needs_execution
def test_random_regions_of_random_images_come_back_from_the_real_driver(real_device):
    with Allocator(real_device) as allocator:
        for seed in range(60):
            round_trip(allocator, seed)


@pytest.mark.needs_execution
@pytest.mark.parametrize("driver", ["emulated"])
@pytest.mark.parametrize(
    ("extent", "format", "layers"),
    [
        ((400, 501), Format.R32G32B32_SFLOAT, 2),
        ((61, 50, 301), RGBA8, 1),
        ((1801, 1803), Format.BC7_UNORM_BLOCK, 1),
        ((100, 100), RGBA8, 70),
    ],
)
def test_an_image_larger_than_a_chunk_of_staging_goes_in_pieces(
    simulate, driver, extent, format, layers
):
    allocator = simulate()
    image = texture(allocator, extent, format, array_layers=layers)
    image.transition(ImageLayout.GENERAL)
    data = pattern(1, len(image.read(layer_count=layers)))
    assert len(data) > 2 * MIB
    image.write(data)
    is_intact = image.read(layer_count=layers) == data
    assert is_intact


@pytest.mark.parametrize("driver", ["simulated", "emulated"])
@pytest.mark.parametrize(("extent", "layers"), [((8, 6), 2), ((8, 4, 2), 1)])
def test_mipmaps_are_made_in_every_layer(simulate, driver, extent, layers):
    colours = pixels(layers, *[1] * len(extent), 4)
    data = np.broadcast_to(colours, (layers, *extent[::-1], 4))
    image = texture(simulate(), extent, mip_levels=4, array_layers=layers, data=data)
    image.generate_mipmaps()
    assert all((image.to_numpy(level, layer_count=layers) == colours).all() for level in range(4))
    assert image.layout == ImageLayout.SHADER_READ_ONLY_OPTIMAL


@pytest.mark.needs_execution
def test_mipmaps_are_filtered_where_the_format_allows(real_device):
    data = np.array([[0, 100], [20, 200]], "u1")
    with Allocator(real_device) as allocator:
        for format, expected in [(Format.R8_UNORM, [80]), (Format.R8_UINT, data)]:
            with texture(allocator, (2, 2), format, mip_levels=2, data=data) as image:
                image.generate_mipmaps()
                assert image.read(1)[0] in expected


def test_the_planes_of_an_image_have_their_own_sizes(simulate):
    image = texture(simulate(), (4, 2), Format.G8_B8R8_2PLANE_420_UNORM)
    image.write(pixels(2, 4), aspect="plane_0")
    image.write(b"abcd", aspect="plane_1")
    assert image.to_numpy(aspect=0x20).tolist() == [[[97, 98], [99, 100]]]


@pytest.mark.parametrize(
    "data",
    [
        pixels(4, 2, 4).transpose(1, 0, 2),
        pixels(4, 8, 4)[::-2, 1::2, ::-1],
        pixels(8, 4),
        pixels(2, 16),
        pixels(2, 4, 4).view([(name, "u1") for name in "rgba"]),
        memoryview(pattern(1, 64))[::2],
    ],
    ids=["transposed", "strided", "texels", "rows", "records", "strided bytes"],
)
def test_arrays_of_any_strides_go_in(simulate, data):
    assert texture(simulate(), data=data).read() == data.tobytes()


@pytest.mark.parametrize(
    ("mode", "colour", "format", "expected"),
    [
        ("RGBA", (1, 2, 3, 4), RGBA8, [1, 2, 3, 4]),
        ("RGB", (1, 2, 3), Format.B8G8R8A8_UNORM, [3, 2, 1, 255]),
        ("L", 7, Format.R8_UNORM, [7]),
        ("I;16", 700, Format.R16_UNORM, [700]),
        ("F", 0.5, Format.R32_SFLOAT, [0.5]),
    ],
)
def test_a_pillow_image_goes_in_by_its_channels(simulate, mode, colour, format, expected):
    image = texture(simulate(), format=format, data=Pillow.new(mode, (4, 2), colour))
    assert image.to_numpy().tolist() == [[expected] * 4] * 2


@pytest.mark.parametrize(
    ("error", "text", "data", "region"),
    [
        (ValueError, r"32 bytes, or shape \(2, 4, 4\).*not 31", bytes(31), {}),
        (ValueError, r"shape \(2, 4, 4\).*not shape \(4, 2, 4\)", pixels(4, 2, 4), {}),
        (ValueError, r"not shape \(2, 4, 3\)$", pixels(2, 4, 3), {}),
        (ValueError, "give extent=", pixels(1, 2, 4), {"offset": (1, 1)}),
        (ValueError, "give extent=", Pillow.new("RGBA", (2, 1)), {"offset": (1, 1)}),
        (TypeError, "offset is a tuple", bytes(4), {"offset": 4}),
        (TypeError, "uint8, not bool", np.ones((2, 4, 4), bool), {}),
        (TypeError, "one array or a Pillow image, not list", [pixels(2, 4, 4)], {}),
        (TypeError, "uint8, not float32", pixels(2, 4, dtype="f4"), {}),
        (TypeError, "bytes-like", "pixels", {}),
        (ValueError, r"size \(4, 2\), not \(2, 4\)", Pillow.new("RGBA", (2, 4)), {}),
        (TypeError, "RGBA or .*not of mode F", Pillow.new("F", (4, 2)), {}),
        (ValueError, "no mip level 1", bytes(8), {"mip_level": 1}),
        (ValueError, "layer 1", bytes(32), {"layer": 1}),
        (ValueError, r"beyond.*\[4, 2, 1\]", bytes(8), {"offset": (3, 0), "extent": (2, 1)}),
        (ValueError, "empty", b"", {"offset": (2**32 - 1, 0)}),
        (ValueError, "must be color", bytes(32), {"aspect": "depth"}),
        (ValueError, "cannot be put in", bytes(32), {"layout": ImageLayout.UNDEFINED}),
        (ValueError, "usages", bytes(32), {"layout": ImageLayout.COLOR_ATTACHMENT_OPTIMAL}),
    ],
)
def test_a_wrong_write_says_what_was_expected_and_changes_nothing(
    simulate, error, text, data, region
):
    image = texture(simulate(), data=pattern(1, 32))
    with pytest.raises(error, match=text):
        image.write(data, **region)
    assert image.read() == pattern(1, 32)


def test_what_an_image_cannot_do_is_refused_with_the_reason(simulate):
    allocator = simulate()
    sampled = texture(allocator, usage=ImageUsage.SAMPLED, mip_levels=2, data=bytes(32))
    blocks = texture(allocator, (8, 8), Format.BC1_RGB_UNORM_BLOCK, mip_levels=2, data=bytes(32))
    both = texture(allocator, format=Format.D24_UNORM_S8_UINT)
    cornered = texture(allocator, create_flags=0x2000)
    assert sampled.usage == ImageUsage.SAMPLED | TARGET
    for error, text, call in [
        (StateError, "usage TRANSFER_SRC", sampled.read),
        (StateError, "usage TRANSFER_SRC", sampled.generate_mipmaps),
        (
            StateError,
            "usage TRANSFER_DST",
            lambda: texture(allocator, usage=SOURCE).write(bytes(32)),
        ),
        (StateError, "one sample", lambda: texture(allocator, samples=4).write(bytes(32))),
        (StateError, "corner-sampled", lambda: cornered.write(bytes(32))),
        (StateError, "no known layout", texture(allocator).read),
        (StateError, "cannot blit format BC1", blocks.generate_mipmaps),
        (ValueError, "splits the blocks", lambda: blocks.read(extent=(2, 4))),
        (ValueError, "depth or stencil", both.read),
    ]:
        with pytest.raises(error, match=text):
            call()


def test_a_transfer_queue_copies_only_what_it_may(simulate):
    families = [{"flags": 4, "min_image_transfer_granularity": [0, 0, 0]}]
    allocator = simulate(
        {
            "heaps": [{"size": 64 * MIB, "flags": 1}],
            "types": [{"heap": 0, "flags": 7}],
            "queue_families": families,
        }
    )
    data = pattern(1, 3 * MIB)
    image = texture(allocator, (1024, 768), mip_levels=2, data=data)
    is_intact = image.read() == data
    assert is_intact
    with pytest.raises(ValueError, match="minImageTransferGranularity"):
        image.read(extent=(4, 4))
    for call in (
        image.generate_mipmaps,
        lambda: texture(allocator, format=Format.D16_UNORM, data=bytes(16)),
    ):
        with pytest.raises(StateError, match="graphics queue"):
            call()


def test_a_format_that_no_picture_suits_says_so(simulate):
    with pytest.raises(TypeError, match="no Pillow mode suits format R16G16_SINT"):
        texture(simulate(), format=Format.R16G16_SINT, data=Pillow.new("RGBA", (4, 2)))


def test_data_that_cannot_be_written_leaves_nothing_behind(simulate):
    allocator = simulate()
    with pytest.raises(ValueError, match="32 bytes"):
        texture(allocator, data=bytes(4))
    allocator.device.simulator.fail("vkQueueSubmit", result=-1)
    with pytest.raises(VulkanError):
        texture(allocator, data=bytes(32))
    assert (allocator.statistics().allocation_count, allocator.device.simulator.images) == (0, 0)


@pytest.mark.parametrize(
    ("usage", "layout"),
    [
        (ImageUsage.SAMPLED, ImageLayout.SHADER_READ_ONLY_OPTIMAL),
        (ImageUsage.SAMPLED | ImageUsage.STORAGE, ImageLayout.GENERAL),
        (ImageUsage.COLOR_ATTACHMENT, ImageLayout.COLOR_ATTACHMENT_OPTIMAL),
        (ImageUsage.DEPTH_STENCIL_ATTACHMENT, ImageLayout.GENERAL),  # its format is a colour's
        (0, ImageLayout.GENERAL),
    ],
)
def test_the_layout_suits_the_usage_at_first_and_is_then_kept(simulate, usage, layout):
    image = texture(simulate(), usage=usage | SOURCE, data=bytes(32))
    assert image.layout == layout
    image.transition(ImageLayout.TRANSFER_SRC_OPTIMAL)
    image.write(b"abcd", extent=(1, 1))
    assert (image.read(), image.layout) == (b"abcd" + bytes(28), ImageLayout.TRANSFER_SRC_OPTIMAL)


@pytest.mark.parametrize(
    ("format", "aspect"),
    [
        (Format.D24_UNORM_S8_UINT, "depth"),
        (Format.D32_SFLOAT_S8_UINT, "stencil"),
        (Format.G8_B8R8_2PLANE_420_UNORM, "plane_1"),
    ],
)
def test_unsuitable_data_for_one_aspect_is_told_the_images_own_format(simulate, format, aspect):
    image = texture(simulate(), format=format)
    for data in (pixels(2, 4, dtype="f8"), b"odd"):
        with pytest.raises((TypeError, ValueError), match=rf"format {format.name} \({aspect}\)"):
            image.write(data, aspect=aspect)


@pytest.mark.parametrize("format", [Format.D32_SFLOAT, Format.D32_SFLOAT_S8_UINT])
@pytest.mark.parametrize("value", [-1e-30, 1.0000001, math.inf, math.nan])
def test_float_depth_beyond_0_to_1_needs_the_extension(simulate, format, value):
    good = np.array([[0, -0.0, 1e-40, 1]] * 2, "f4")
    bad = good.copy()
    bad[1, 2] = value
    allocator = simulate()
    image = texture(allocator, format=format)
    image.write(good, aspect="depth")
    refusal = "texel 6 has depth .* VK_EXT_depth_range_unrestricted"
    with pytest.raises(ValueError, match=refusal):
        image.write(bad, aspect="depth")
    with allocator.transfers() as batch, pytest.raises(ValueError, match=refusal):
        batch.write(image, bad.tobytes(), aspect="depth")
    with pytest.raises(ValueError, match=refusal):
        texture(allocator, format=Format.D32_SFLOAT, data=bad)
    assert image.read(aspect="depth") == good.tobytes()
    assert allocator.allocations() == [image.allocation]
    assert texture(allocator, format=Format.R32_SFLOAT, data=bad).read() == bad.tobytes()

    device = borrow(
        allocator.device, with_queue=True, extensions=["VK_EXT_depth_range_unrestricted"]
    )
    with device, Allocator(device) as unrestricted, texture(unrestricted, format=format) as image:
        image.write(bad, aspect="depth")
        assert image.read(aspect="depth") == bad.tobytes()


def test_a_refusal_names_the_image(simulate):
    image = texture(simulate(), usage=ImageUsage.SAMPLED, name="bricks")
    with pytest.raises(StateError, match=r'"bricks": writing needs .* TRANSFER_DST'):
        image.write(bytes(32))
    with pytest.raises(ValueError, match='"bricks": layout COLOR_ATTACHMENT_OPTIMAL needs'):
        image.transition(ImageLayout.COLOR_ATTACHMENT_OPTIMAL)


def test_a_layout_is_looked_up_when_the_batch_is_submitted(simulate):
    allocator = simulate()
    image = texture(allocator)
    with allocator.transfers() as batch:
        batch.write(image, b"late", extent=(1, 1))
        assert image.layout is None
        image.write(b"e" * 32, layout=ImageLayout.GENERAL)
    assert (image.read(), image.layout) == (b"late" + b"e" * 28, ImageLayout.GENERAL)


def test_a_partial_write_warns_if_it_could_discard_what_was_drawn(simulate):
    allocator = simulate()
    new, drawn = (texture(allocator, usage=TEXTURE | ImageUsage.STORAGE) for _ in range(2))
    new.write(b"part", extent=(1, 1))
    with recording(allocator.device) as commands:
        commands.make_general(drawn)
        commands.submit()
    with warnings.catch_warnings(action="error"), pytest.raises(VmaWarning, match="discards"):
        drawn.write(b"part", extent=(1, 1))
    drawn.layout = ImageLayout.GENERAL
    drawn.write(b"part", extent=(1, 1))
    assert drawn.read(extent=(1, 1)) == b"part"


@pytest.mark.parametrize("is_attachment", [False, True])
def test_an_uploaded_image_moves_unless_a_render_pass_may_have_changed_its_layout(
    simulate, is_attachment
):
    allocator, usage = simulate(), TEXTURE | (ImageUsage.COLOR_ATTACHMENT if is_attachment else 0)
    image = behind_a_hole(
        allocator,
        lambda **pool: texture(allocator, usage=usage, data=pattern(1, 32), **pool),
        DEVICE,
    )
    if is_attachment:
        assert allocator.defragment().skipped == {image.allocation: "unknown layout"}
        image.layout = image.layout
    assert allocator.defragment().moved == [image.allocation]
    assert image.read() == pattern(1, 32)


@pytest.mark.parametrize(("layers", "shape"), [(1, (2, 4, 4)), (3, (3, 2, 4, 4))])
def test_numpy_takes_an_image_as_its_first_level(simulate, layers, shape):
    data = pixels(*shape)
    image = texture(simulate(), array_layers=layers, mip_levels=2, data=data)
    assert np.array_equal(np.asarray(image), data)
    assert np.array_equal(image.__array__("f4"), data) and image.__array__("f4").dtype == "f4"
    with pytest.raises(ValueError, match="only be copied"):
        image.__array__(copy=False)
