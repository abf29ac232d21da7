"""Charts of bytes over time are to scale, keep every peak, and keep names as text."""

from xml.etree import ElementTree

import pytest
from PIL import Image, ImageColor

from pyvma._cli import main
from pyvma._text import printable
from pyvma.dump._chart import compose_chart
from pyvma.dump._svg import render_svg
from rig.dumps import CONTROLS, MARKUP, MIB


def read(svg):
    """The y of each text, and each curve's colour and points."""
    root = ElementTree.fromstring(svg)
    texts = {node.text: int(node.get("y")) - 4 for node in root.findall(".//{*}text")}
    curves = [
        (node.get("stroke"), [tuple(map(int, at.split(","))) for at in node.get("points").split()])
        for node in root.findall(".//{*}polyline")
    ]
    return texts, curves


def test_replay_draws_reserved_and_live_bytes_against_the_axis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "work.txt").write_text(f"a 0 {MIB} 1 b\nn\na 1 {MIB} 1 b\na 2 {2 * MIB} 1 b\nf 0\n")
    for name in ("chart.svg", "chart.png"):
        assert main(["replay", "work.txt", "--simulate", "--chart", name]) == 0
    texts, ((_, reserved), (colour, live)) = read((tmp_path / "chart.svg").read_text())
    per_mib = (texts["0 B"] - texts["4 MiB"]) / 4
    assert [(texts["0 B"] - y) / per_mib for _, y in live[::2]] == pytest.approx([1, 2, 4, 3], 0.1)
    assert reserved[0][1] < live[0][1] and {"Reserved", "Live"} <= texts.keys()
    with Image.open("chart.png") as image:
        x, y = live[0]
        assert image.getpixel((2 * x + 20, 2 * y)) == ImageColor.getrgb(colour)


def test_a_peak_of_one_operation_shows_in_a_long_series_of_bounded_size():
    values = [MIB] * 200_001
    values[77_777] = 8 * MIB
    svg = render_svg(compose_chart("t", {"a": values, "b": [MIB], "c": []}))
    texts, ((first, points), (second, level)) = read(svg)
    assert min(y for _, y in points) == texts["8 MiB"] and first != second
    assert (points[0], points[-1]) == tuple(level)
    assert len(svg) < 5000 and "200,000" in texts


@pytest.mark.parametrize("name", [MARKUP, CONTROLS], ids=["markup", "controls"])
def test_names_stay_text(name):
    texts, _ = read(render_svg(compose_chart(name, {name: [0]}, subtitle=name)))
    assert printable(name) in texts
