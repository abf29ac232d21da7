"""The interactive page, driven in headless Chromium. Any console message fails a test."""

import json
import os
import shutil

import pytest

from pyvma._cli import main
from pyvma._text import printable
from pyvma.dump._colours import COLOURS, SCHEMES
from rig.dumps import (
    CONTROLS,
    MARKUP,
    block,
    crowded,
    document,
    fixture,
    free,
    named_everywhere,
    pool,
    save,
    used,
)

# The first run of a colour on the canvas, once the page has drawn: left, right and y in the window.
FIND_COLOUR = """async (colour) => {
  await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
  const canvas = document.querySelector("canvas");
  const copy = new OffscreenCanvas(canvas.width, canvas.height)
    .getContext("2d", { willReadFrequently: true });
  copy.fillStyle = colour;
  copy.fillRect(0, 0, 1, 1);
  const wanted = new Uint32Array(copy.getImageData(0, 0, 1, 1).data.buffer)[0];
  copy.drawImage(canvas, 0, 0);
  const pixels = new Uint32Array(copy.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
  const start = pixels.indexOf(wanted);
  if (start < 0) return null;
  let length = 0;
  while (pixels[start + length] === wanted) length++;
  const corner = canvas.getBoundingClientRect();
  const left = corner.x + (start % canvas.width);
  return [left, left + length, corner.y + Math.floor(start / canvas.width) + 8];
}"""
BUFFER, IMAGE = COLOURS["BUFFER"], COLOURS["IMAGE_OPTIMAL"]


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        unavailable("Chromium is not installed (Debian's package is chromium)")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        unavailable("playwright is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    page = browser.new_page(viewport={"width": 1280, "height": 760})
    path = tmp_path / "map.html"
    complaints, requests = [], set()
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.add(request.url))

    def show(content):
        assert main(["view", str(save(tmp_path, content)), "-o", str(path)]) == 0
        page.goto(path.as_uri())
        return page

    yield show
    page.close()
    assert complaints == []
    assert requests == {path.as_uri()}


def find(page, colour):
    return page.evaluate(FIND_COLOUR, colour)


def tip_at(page, x, y):
    page.mouse.move(x, y)
    return " ".join(page.inner_text("#tip").split()) if page.is_visible("#tip") else None


def tip_on(page, colour):
    left, right, y = find(page, colour)
    return tip_at(page, (left + right) / 2, y)


def test_blocks_are_drawn_to_scale_with_a_legend(show):
    page = show(fixture("pyvma.json"))
    (start, end, _), (left, right, _) = find(page, IMAGE), find(page, BUFFER)
    mib = (end - start) / 16
    assert mib > 8
    assert (left - start, right - left) == pytest.approx((24 * mib, 8 * mib), abs=3)
    legend = " ".join(page.inner_text("#legend").split())
    assert legend.startswith("Buffer 6 · 20 MiB Optimal image 5 · 73 MiB")
    assert "216 MiB of 432 MiB budget" in page.inner_text("#heaps")


def test_names_are_totalled_and_a_click_finds_that_name_alone(show):
    page = show(document(pool(block(4096, used(200, "tile map"), *[used(30, "tile")] * 20))))
    assert " ".join(page.inner_text("#names").split()) == "tile 20 · 600 B tile map 1 · 200 B"
    page.click("#names button")
    assert page.inner_text("#list-title") == "20 matches · 600 B"


def test_the_map_can_be_coloured_by_usage(show):
    page = show(document(pool(block(64, used(32, "z", "IMAGE_OPTIMAL", Usage=0x20)))))
    before = find(page, IMAGE)
    page.select_option("#colour", "usage")
    assert find(page, dict(SCHEMES["usage"].groups)["Depth"]) == before is not None
    assert " ".join(page.inner_text("#legend").split()) == "Depth 1 · 32 B Free 32 B"


def test_labels_leave_out_a_shared_prefix_and_details_keep_it(show):
    page = show(document(pool(block(64, used(32, "[ALL] sky"), used(16, "[ALL] sea")))))
    assert page.locator("#list .label").all_inner_texts() == ["sky", "sea"]
    assert '"[ALL] "' in page.inner_text("#prefix")
    assert tip_on(page, BUFFER).startswith("[ALL] sky")


def test_hover_describes_allocations_and_gaps(show):
    page = show(fixture("pyvma.json"))
    assert tip_on(page, BUFFER) == (
        "terrain vertices Kind Buffer Size 8 MiB (8,388,608 bytes) Offset 25,165,824 "
        "Place Type 0 default pool, block 0 Usage TRANSFER_DST, VERTEX_BUFFER"
    )
    left, right, y = find(page, BUFFER)
    assert tip_at(page, left - 20, y).startswith("Free Size 8 MiB (8,388,608 bytes) Offset 16,777")
    assert tip_at(page, right + 2, y).startswith("camera")  # far narrower than a pixel
    assert tip_at(page, 5, y) is None


def test_search_dims_the_rest_and_enter_visits_each_match(show):
    page = show(fixture("pyvma.json"))
    page.keyboard.press("/")
    page.keyboard.type("FRAME")
    assert page.inner_text("#list-title") == "2 matches · 2 MiB"
    assert find(page, IMAGE) is None
    assert tip_on(page, BUFFER).startswith("frame 7")
    for key, name in [("Enter", "7"), ("Enter", "8"), ("Enter", "7"), ("Shift+Enter", "8")]:
        page.keyboard.press(key)
        assert page.inner_text("#list [aria-current=true] .label") == f"frame {name}"
    page.fill("#search", ".*")
    assert page.inner_text("#list-title") == "No match"
    page.fill("#search", "")
    assert tip_on(page, IMAGE).startswith("shadow atlas")


def test_buttons_wheel_drag_and_keys_move_the_view(show):
    page = show(fixture("pyvma.json"))
    start, end, y = whole = find(page, IMAGE)
    page.click("#zoom-in")
    doubled = find(page, IMAGE)[1]
    assert doubled - start == pytest.approx(2 * (end - start), abs=2)
    page.mouse.move(start + 200, y)
    page.mouse.down()
    page.mouse.move(start + 100, y)
    page.mouse.up()
    assert find(page, IMAGE)[1] == pytest.approx(doubled - 100, abs=1)
    page.keyboard.press("0")
    assert find(page, IMAGE) == whole
    page.mouse.move(end, y)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -120)
    page.wait_for_selector("#zoom-out:enabled")
    assert find(page, IMAGE)[1] == pytest.approx(end, abs=2)  # what is under the pointer stays


def test_the_theme_follows_the_system_and_the_button(show):
    page = show(fixture("pyvma.json"))
    assert find(page, "#ffffff") and not find(page, "#12161d")
    page.emulate_media(color_scheme="dark")
    page.wait_for_selector("[data-theme=dark]")
    assert find(page, "#12161d") and not find(page, "#ffffff")
    page.click("#theme")
    assert find(page, "#ffffff")


@pytest.mark.parametrize("name", [MARKUP, CONTROLS], ids=["markup", "controls"])
def test_a_name_stays_text(show, name):
    page, shown = show(named_everywhere(name)), printable(name)
    page.fill("#search", shown)
    assert tip_on(page, BUFFER).startswith(shown)
    assert page.inner_text("h1") == page.inner_text("#list .label") == shown
    assert page.title() == f"Memory map: {shown}"
    assert page.locator("img").count() == 0
    assert page.evaluate("window.ran") is None


def test_sizes_beyond_a_double_are_shown_exactly(show):
    page = show(document(pool(block(2**64 - 1, free(2**62 + 1), used(2**63 + 1), used(1, "tiny")))))
    assert f"({2**63 + 1:,} bytes) Offset {2**62 + 1:,}" in tip_on(page, BUFFER)
    page.click("#list button:has-text('tiny')")
    assert find(page, BUFFER) and page.is_disabled("#zoom-in")


def test_one_of_100_000_allocations_is_found_and_reached(show):
    page = show(crowded(100_000))
    assert find(page, BUFFER) and find(page, IMAGE)
    page.fill("#search", "item 99999")
    page.keyboard.press("Enter")
    assert page.inner_text("#list-title").startswith("1 match")
    tip = tip_on(page, BUFFER)
    assert tip.startswith("item 99999") and "block 49" in tip
    assert page.locator("*").count() < 500


def test_a_brief_dump_shows_its_heaps_and_says_why_there_is_no_map(show):
    content = fixture("pyvma.json")
    del content["DefaultPools"], content["CustomPools"]
    page = show(content)
    assert "brief dump" in page.inner_text("#empty")
    assert page.locator(".heap").count() == 2


@pytest.mark.parametrize("name", ["v2_sample", "v2_compute", "v3_sample", "v3_graphics"])
def test_real_dumps_draw(shared_data, show, name):
    page = show(json.loads((shared_data / "dumps" / f"{name}.json").read_bytes()))
    page.click("#list button")
    assert page.inner_text("#list button .amount") in tip_on(page, "#d6246e")  # its outline
