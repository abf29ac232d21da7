"""SVG, PNG and notebook pictures are to scale, bounded in size, and keep names as text."""

from xml.etree import ElementTree

import pytest
from PIL import Image, ImageColor

from pyvma._cli import main
from pyvma._text import printable
from pyvma.dump import load_dump
from pyvma.dump._colours import COLOURS, SCHEMES
from pyvma.dump._labels import shared_prefix
from rig.dumps import (
    CONTROLS,
    FOLDER,
    MARKUP,
    MIB,
    block,
    crowded,
    document,
    free,
    named_everywhere,
    parse,
    pool,
    save,
    used,
)


def boxes(svg):
    """The x, y and width of each allocation that has hover text, by name."""
    return {
        rect[0].text.rpartition(":")[0]: [int(rect.get(key)) for key in ("x", "y", "width")]
        for rect in ElementTree.fromstring(svg).findall(".//{*}rect[{*}title]")
    }


def words(svg):
    return [node.text for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def draw_png(dump_path, folder):
    assert main(["view", str(dump_path), "-o", str(folder / "map.png")]) == 0
    with Image.open(folder / "map.png") as image:
        return image.convert("RGB")


def test_each_pool_is_drawn_to_its_own_scale():
    found = boxes(load_dump(FOLDER / "pyvma.json").to_svg())
    left, _, quarter = found["shadow atlas"]
    quarter += 1  # a pixel parts neighbours
    assert found["terrain vertices"][0::2] == [left + 1.5 * quarter, quarter / 2 - 1]
    assert found["G-buffer"][0::2] == [left, 3 * quarter - 1]
    assert found["frame 7"][0::2] == [left + quarter, quarter - 1]


def test_the_png_has_the_shapes_of_the_svg_coloured_by_kind(tmp_path):
    dump, image = load_dump(FOLDER / "pyvma.json"), draw_png(FOLDER / "pyvma.json", tmp_path)
    kinds = {allocation.name: allocation.kind for allocation in dump.allocations()}
    found = boxes(dump.to_svg())
    for name in ("shadow atlas", "particles", "screenshot"):
        x, y, _ = found[name]
        assert image.getpixel((2 * x + 2, 2 * y + 2)) == ImageColor.getrgb(COLOURS[kinds[name]])


@pytest.mark.parametrize(
    ("kind", "usage", "group"),
    [
        ("IMAGE_OPTIMAL", 0x24, "Depth"),
        ("IMAGE_OPTIMAL", 0x14, "Attachment"),
        ("IMAGE_LINEAR", 0x0E, "Texture"),
        ("IMAGE_UNKNOWN", 0x08, "Storage"),
        ("BUFFER", 0xA2, "Vertex, index"),
        ("BUFFER", 0x42, "Vertex, index"),
        ("BUFFER", 0x10, "Uniform"),
        ("BUFFER", 0x20, "Storage"),
        ("BUFFER", 0x01, "Transfer only"),
        ("BUFFER", 0x102, "Other or unknown"),
        ("BUFFER", 0, "Other or unknown"),
        ("UNKNOWN", 0x10, "Other or unknown"),
    ],
)
def test_the_map_can_be_coloured_by_usage(tmp_path, kind, usage, group):
    path = save(tmp_path, document(pool(block(64, used(32, "x", kind, Usage=usage)))))
    assert main(["view", str(path), "-o", str(tmp_path / "map.svg"), "--colour", "usage"]) == 0
    svg, colours = (tmp_path / "map.svg").read_text(), dict(SCHEMES["usage"].groups)
    assert svg == load_dump(path).to_svg(colour="usage")
    assert colours.keys() & words(svg) == {group}
    assert ElementTree.fromstring(svg).find(".//{*}rect[{*}title]").get("fill") == colours[group]


def test_an_unknown_colouring_is_refused():
    dump = load_dump(FOLDER / "pyvma.json")
    for draw in (dump.to_svg, dump.to_html):
        with pytest.raises(ValueError, match="'kind' or 'usage', not 'name'"):
            draw(colour="name")


def test_the_byte_axis_marks_where_allocations_lie():
    svg = parse(document(pool(block(64 * MIB, free(24 * MIB), used(8 * MIB, "x"))))).to_svg()
    texts = ElementTree.fromstring(svg).findall(".//{*}text")
    marks = {node.text: int(node.get("x")) - 4 for node in texts}
    x, _, width = boxes(svg)["x"]
    assert (marks["24 MiB"], marks["32 MiB"]) == (x, x + width + 1)


def test_labels_leave_out_a_shared_prefix_and_hover_text_keeps_it():
    ranges = [used(30, f"[ALLOCATION] {name}") for name in ("sky", "sea")]
    svg = parse(document(pool(block(64, *ranges, used(4))))).to_svg()
    assert {"sky", "sea", 'Labels leave out the prefix "[ALLOCATION] ".'} <= set(words(svg))
    assert "[ALLOCATION] sky" in boxes(svg)


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["art/rock_1", "art/rock_12", None], "art/rock_"),
        (["art/rock", "art/road"], "art/"),
        (["art/", "art/road"], ""),
        (["art/rock", "art/rock"], ""),
        (["level 1.25", "level 1.5"], "level "),
        (["art/rock", "art/road", "sky"], ""),
        ([*(f"[tag] {n}" for n in range(9)), "Sky"], "[tag] "),
        ([], ""),
    ],
)
def test_a_shared_prefix_is_whole_words_and_leaves_something(names, prefix):
    assert shared_prefix(names) == prefix


def test_a_single_byte_leaves_a_mark_and_the_block_is_not_called_empty(tmp_path):
    wide = used(16 * MIB, "wide")
    content = document(pool(block(64 * MIB, wide), block(64 * MIB, free(32 * MIB), used(1))))
    svg = parse(content).to_svg()
    left, top, quarter = boxes(svg)["wide"]
    image = draw_png(save(tmp_path, content), tmp_path)
    x, y = 2 * (left + 2 * (quarter + 1)), 2 * (top + 36)
    assert image.getpixel((x - 4, y)) == image.getpixel((x + 4, y)) != image.getpixel((x, y))
    assert "<1% of 64 MiB" in words(svg)


def test_dedicated_allocations_wrap_and_none_is_lost():
    own = [used(MIB, f"image {index}") for index in range(100)]
    found = boxes(parse(document(pool(dedicated=own))).to_svg())
    assert len({(x, y) for x, y, _ in found.values()}) == 100
    assert len({y for _, y, _ in found.values()}) == 9


@pytest.mark.parametrize("name", [MARKUP, CONTROLS], ids=["markup", "controls"])
def test_names_stay_text(name, tmp_path):
    dump = parse(named_everywhere(name))
    for svg in (dump.to_svg(), dump._repr_html_()):
        tags = {node.tag.rpartition("}")[2] for node in ElementTree.fromstring(svg).iter()}
        assert tags <= {"div", "svg", "g", "rect", "path", "text", "title"}
        assert printable(name) in words(svg)
    assert draw_png(save(tmp_path, named_everywhere(name)), tmp_path).width == 2400


def test_a_notebook_picture_stays_small_and_says_what_it_leaves_out():
    content = crowded(20_000, per_block=400)
    content["CustomPools"]["Type 0"] = [pool(block(64))] * 9
    html = parse(content)._repr_html_()
    assert len(html) < 150_000
    assert "33 more rows not drawn" in html and "2 more pools not drawn" in html


def test_a_dump_with_nothing_to_draw_says_why():
    content = document(pool())
    assert "No memory is allocated." in words(parse(content).to_svg())
    del content["DefaultPools"], content["CustomPools"]
    assert "brief dump" in words(parse(content).to_svg())[-1]
