// Turns the pointer, keys, search box and buttons into changes of the view, and starts the page.

function setView(zoom, from) {
  view.zoom = zoom;
  view.from = clamp(from, 0, 1 - 1 / zoom);
  const times = new Intl.NumberFormat("en-US", { notation: "compact" }).format(zoom);
  byId("zoom-reset").textContent = `${times}\u00d7`;
  byId("zoom-out").disabled = zoom === 1;
  byId("zoom-in").disabled = zoom === MAX_ZOOM;
  hover(null);
  redraw();
}

/** Zoom so that what lies at `anchor`, from 0 at the map's left to 1 at its right, stays put. */
function zoomBy(factor, anchor) {
  // Blocks fill from the start, so the buttons keep the start in sight for as long as it is.
  anchor ??= view.from === 0 ? 0 : 0.5;
  const zoom = clamp(view.zoom * factor, 1, MAX_ZOOM);
  setView(zoom, view.from + anchor / view.zoom - anchor / zoom);
}

const panBy = (pixels) => setView(view.zoom, view.from + pixels / frame.span / view.zoom);

function select(index) {
  view.selected = index;
  markSelected();
  redraw();
}

/** Bring an allocation to the middle, wide enough to read, with its neighbours in sight. */
function reveal(index) {
  const row = rowOf(index);
  const { scale } = row.section;
  const zoom = clamp(scale / Math.max(sizes[index], 1) / 5, 1, MAX_ZOOM);
  setView(zoom, (starts[index] + sizes[index] / 2) / scale - 0.5 / zoom);
  const y = row.top - map.scrollTop;
  if (y < HEADING || y + PITCH > map.clientHeight) map.scrollTop = row.top - map.clientHeight / 2;
  select(index);
}

function hover(event) {
  const hit = event && hitTest(event.offsetX, event.offsetY);
  showTip(hit, event?.clientX, event?.clientY);
  const index = hit?.index ?? -1;
  if (index !== view.hovered) redraw();
  view.hovered = index;
}

function search() {
  const query = byId("search").value.trim();
  showFound(query ? findByName(query) : null);
}

/** Find one name exactly, where a search would find the longer ones too. */
function chooseName(text) {
  byId("search").value = texts[text] || "(unnamed)";
  showFound(findByText(texts.map((_, at) => at === text)));
}

function showFound(found) {
  view.found = found;
  showList(reveal);
  select(-1);
}

function stepThroughMatches(step) {
  const indices = view.found?.indices ?? [];
  if (indices.length === 0) return;
  const at = indices.indexOf(view.selected);
  reveal(indices.at(at < 0 ? Math.min(step, 0) : (at + step) % indices.length));
}

function setColour(name) {
  byId("colour").value = name;
  view.scheme = schemes[name];
  showLegend();
  showList(reveal);
  select(view.selected);
}

function setTheme(dark) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  byId("theme").textContent = dark ? "Light" : "Dark";
  measure();
}

let drag = null;
canvas.addEventListener("pointerdown", (event) => {
  if (event.button !== 0) return;
  drag = { x: event.clientX, y: event.clientY, moved: false };
  canvas.setPointerCapture(event.pointerId);
});
canvas.addEventListener("pointermove", (event) => {
  if (!drag) return hover(event);
  const [dx, dy] = [drag.x - event.clientX, drag.y - event.clientY];
  if (!drag.moved && Math.hypot(dx, dy) < 4) return;
  drag = { x: event.clientX, y: event.clientY, moved: true };
  canvas.classList.add("dragging");
  map.scrollTop += dy;
  panBy(dx);
});
canvas.addEventListener("pointerup", (event) => {
  if (!drag || drag.moved) return;
  hover(event); // a finger cannot hover, so a tap shows the details
  select(view.hovered);
});
canvas.addEventListener("lostpointercapture", () => {
  drag = null;
  canvas.classList.remove("dragging");
});
canvas.addEventListener("pointerleave", (event) => {
  if (event.pointerType !== "touch") hover(null);
});
canvas.addEventListener("dblclick", (event) => {
  const index = hitTest(event.offsetX, event.offsetY)?.index;
  if (index !== undefined) reveal(index);
});
canvas.addEventListener("wheel", (event) => {
  const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 32;
  if (event.ctrlKey || event.metaKey) { // a pinch on a touchpad arrives this way too
    zoomBy(2 ** clamp((-event.deltaY * unit) / 80, -1, 1), (clampX(event.offsetX) - frame.left) / frame.span);
  } else if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
    panBy((event.deltaX || event.deltaY) * unit);
  } else {
    return;
  }
  event.preventDefault();
}, { passive: false });
map.addEventListener("scroll", () => {
  hover(null);
  redraw();
});

const KEYS = {
  "+": () => zoomBy(2),
  "=": () => zoomBy(2),
  "-": () => zoomBy(0.5),
  0: () => setView(1, 0),
  ArrowLeft: () => panBy(-frame.span / 8),
  ArrowRight: () => panBy(frame.span / 8),
  "/": () => byId("search").select(),
};
document.addEventListener("keydown", (event) => {
  if (event.target === byId("search")) {
    if (event.key === "Enter") stepThroughMatches(event.shiftKey ? -1 : 1);
  } else if (Object.hasOwn(KEYS, event.key) && !event.ctrlKey && !event.metaKey && !event.altKey) {
    event.preventDefault();
    KEYS[event.key]();
  }
});
byId("search").addEventListener("input", search);
byId("colour").addEventListener("change", (event) => setColour(event.target.value));
byId("zoom-in").addEventListener("click", KEYS["+"]);
byId("zoom-out").addEventListener("click", KEYS["-"]);
byId("zoom-reset").addEventListener("click", KEYS[0]);
byId("theme").addEventListener("click", () => setTheme(document.documentElement.dataset.theme !== "dark"));

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
prefersDark.addEventListener("change", () => setTheme(prefersDark.matches));

showOverview();
showNames(chooseName);
setColour(dump.colour);
setView(1, 0);
setTheme(prefersDark.matches);
new ResizeObserver(measure).observe(map);
