// Draws the map, and finds what lies under a point. The canvas is as large as the window onto the
// map and only what shows is drawn, so a frame's cost does not grow with what is out of sight.

const map = byId("map");
const canvas = byId("canvas");
const pen = canvas.getContext("2d");

const MARGIN = 20;
const HEADING = 76;
const BAR = rows.length > 48 ? 16 : 26;
const PITCH = BAR + 5;
const FONT = getComputedStyle(document.body).fontFamily;
// Far enough to see single bytes, but short of where doubles run out of digits.
const MAX_ZOOM = sections.reduce((most, { scale }) => Math.max(most, Math.min(scale / 16, 2 ** 40)), 1);

// All pools zoom together: each shows the part of its scale from `from` to `from + 1 / zoom`.
const view = { zoom: 1, from: 0, found: null, hovered: -1, selected: -1, scheme: schemes[dump.colour] };
const colourOf = (index) => view.scheme.groups[view.scheme.groupOf[index]].colour;
const frame = { width: 0, height: 0, left: 0, span: 1, ratio: 1, colours: {} };

let mapHeight = 0;
for (const section of sections) {
  section.top = mapHeight;
  section.rows.forEach((row, at) => (row.top = section.top + HEADING + at * PITCH));
  mapHeight = section.bottom = section.top + HEADING + section.rows.length * PITCH + 8;
}
byId("extent").style.height = `${mapHeight + MARGIN}px`;

const pixelsPerByte = (section) => (frame.span * view.zoom) / section.scale;
const xOf = (section, byte) => frame.left + (byte - view.from * section.scale) * pixelsPerByte(section);
const byteAt = (section, x) => view.from * section.scale + (x - frame.left) / pixelsPerByte(section);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const clampX = (x) => clamp(x, frame.left, frame.left + frame.span);
const snap = (x) => Math.round(x * frame.ratio) / frame.ratio;

let drawPending = false;
function redraw() {
  if (drawPending) return;
  drawPending = true;
  requestAnimationFrame(() => {
    drawPending = false;
    draw();
  });
}

/** Take in the window's size and the theme's colours. */
function measure() {
  const width = map.clientWidth;
  const height = Math.min(map.clientHeight, mapHeight + MARGIN);
  const narrow = width < 560;
  Object.assign(frame, { width, height, narrow, ratio: devicePixelRatio, left: MARGIN + 76 });
  frame.span = Math.max(1, width - frame.left - MARGIN - (narrow ? 0 : 112));
  canvas.width = Math.round(width * frame.ratio);
  canvas.height = Math.round(height * frame.ratio);
  strip.canvas.width = frame.span;
  pen.imageSmoothingEnabled = false;
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const style = getComputedStyle(document.documentElement);
  for (const name of ["paper", "line", "ink", "muted", "free", "accent"]) {
    frame.colours[name] = style.getPropertyValue(`--${name}`);
  }
  draw();
}

function draw() {
  const top = map.scrollTop;
  const bottom = top + frame.height;
  pen.setTransform(frame.ratio, 0, 0, frame.ratio, 0, -Math.round(top * frame.ratio));
  fill(frame.colours.paper, 0, top - 1, frame.width, frame.height + 2);
  let at = bisect(0, rows.length, (i) => rows[i].top + BAR > top);
  for (; at < rows.length && rows[at].top < bottom; at++) drawRow(rows[at]);
  outline(view.hovered, frame.colours.ink);
  outline(view.selected, frame.colours.accent);
  at = bisect(0, sections.length, (i) => sections[i].bottom > top);
  for (; at < sections.length && sections[at].top < bottom; at++) drawHeading(sections[at]);
}

function fill(colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

/** Write text, cut to `room` pixels, and return its width. */
function write(text, x, y, { size = 11, colour = frame.colours.muted, align = "left", bold, room = 1e4 } = {}) {
  pen.font = `${bold ? 600 : 400} ${size}px ${FONT}`;
  const widthOf = (part) => pen.measureText(part).width;
  let shown = text.slice(0, 300);
  if (widthOf(shown) > room) {
    const letters = Array.from(shown);
    const cut = (length) => `${letters.slice(0, length).join("")}\u2026`;
    const fitting = bisect(0, letters.length, (length) => widthOf(cut(length + 1)) > room);
    shown = fitting < 3 ? "" : cut(fitting);
  }
  Object.assign(pen, { fillStyle: colour, textAlign: align });
  pen.fillText(shown, x, y);
  return widthOf(shown);
}

/** A heading stays in sight while any of its pool does. */
const headingTop = (section) => clamp(map.scrollTop, section.top, section.bottom - HEADING);

function drawHeading(section) {
  const y = headingTop(section);
  const room = frame.width - 2 * MARGIN;
  fill(frame.colours.paper, 0, y - 1, frame.width, HEADING - 3);
  const used = write(section.title, MARGIN, y + 26, { size: 14, bold: true, colour: frame.colours.ink, room });
  write(section.place, frame.width - MARGIN, y + 26, { size: 10, align: "right", room: room - used - 24 });
  write(section.summary, MARGIN, y + 44, { size: 12, room });

  const spacing = section.scale > 1e13 ? 170 : 110; // room for the longest offset
  const step = 2 ** Math.max(0, Math.ceil(Math.log2(spacing / pixelsPerByte(section))));
  const first = Math.ceil(byteAt(section, frame.left) / step);
  fill(frame.colours.line, frame.left, y + HEADING - 6, frame.span, 1);
  for (let tick = first; xOf(section, tick * step) <= frame.left + frame.span - 1; tick++) {
    const x = snap(xOf(section, tick * step));
    fill(frame.colours.line, x, y + HEADING - 18, 1, 12);
    write(tickLabel(tick * step, step), x + 4, y + HEADING - 10, { size: 10 });
  }
}

/** Three digits tell ticks apart only near the start; further in, the offset is written whole. */
const tickLabel = (byte, step) => (byte / step < 64 ? formatBytes(byte) : grouped(byte));

function drawRow(row) {
  const baseline = row.top + BAR / 2 + 4;
  write(row.label, MARGIN, baseline, { room: frame.left - MARGIN - 4 });
  if (!frame.narrow) write(row.amount, frame.width - MARGIN, baseline, { align: "right" });
  if (!row.dedicated) {
    const end = snap(clampX(xOf(row.section, row.size)));
    fill(frame.colours.free, frame.left, row.top, Math.max(end - frame.left, view.from ? 0 : 1), BAR);
  }
  drawAllocations(row);
}

const DIMMED = 0.2;

// One line of pixels, stretched over a bar: far cheaper than a rectangle for each column.
const strip = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });

/** Allocations too narrow to tell apart add up in their column of pixels, which is drawn once. */
function drawAllocations(row) {
  const { section, top } = row;
  const { left, span } = frame;
  const scale = pixelsPerByte(section);
  const origin = view.from * section.scale;
  const flags = view.found?.flags;
  const { groups, groupOf } = view.scheme;
  const cover = new Float64Array(groups.length);
  const cells = strip.createImageData(span, 1);
  const marks = [];
  let column = -1;
  let matched = false;

  const mark = (x, width) => {
    const last = marks.at(-1);
    if (last && last[0] + last[1] === x) last[1] += width;
    else marks.push([x, width]);
  };
  const closeColumn = () => {
    if (column < 0) return;
    let main = 0;
    let total = 0;
    for (let group = 0; group < cover.length; group++) {
      total += cover[group];
      if (cover[group] > cover[main]) main = group;
    }
    const strength = 0.45 + 0.55 * Math.min(total, 1);
    cells.data.set(groups[main].channels, 4 * column);
    cells.data[4 * column + 3] = 255 * (!flags ? strength : matched ? 1 : DIMMED * strength);
    if (matched) mark(column, 1);
    cover.fill(0);
    matched = false;
  };

  for (let i = firstEndingAfter(row, origin); i < row.end; i++) {
    const begin = Math.max((starts[i] - origin) * scale, 0);
    if (begin > span) break;
    const end = Math.min((starts[i] + sizes[i] - origin) * scale, span);
    const isMatch = flags !== undefined && flags[i] === 1;
    if (end - begin >= 3) {
      const x = snap(left + begin);
      const width = snap(left + end) - x - 1;
      const dimmed = flags && !isMatch;
      pen.globalAlpha = dimmed ? DIMMED : 1;
      fill(colourOf(i), x, top, width, BAR);
      pen.globalAlpha = 1;
      const colour = dimmed ? frame.colours.muted : "#0c1018";
      if (width > 44) write(withoutPrefix(nameOf(i)), x + 5, top + BAR / 2 + 4, { colour, room: width - 10 });
      if (isMatch) mark(x - left, width);
      continue;
    }
    let at = Math.min(Math.floor(begin), span - 1); // the very last byte can round up to `span`
    do {
      if (at !== column) closeColumn();
      column = at;
      cover[groupOf[i]] += Math.max(Math.min(end, at + 1) - Math.max(begin, at), 1e-9);
      matched ||= isMatch;
    } while (++at < end);
  }
  closeColumn();

  if (column >= 0) {
    strip.putImageData(cells, 0, 0);
    pen.drawImage(strip.canvas, left, top, span, BAR);
  }
  for (const [x, width] of marks) {
    const spread = Math.max(0, 5 - width) / 2; // so that a lone small match catches the eye
    fill(frame.colours.accent, left + x - spread, top + BAR, width + 2 * spread, 3);
  }
}

function outline(index, colour) {
  if (index < 0) return;
  const row = rowOf(index);
  const begin = xOf(row.section, starts[index]);
  const end = xOf(row.section, starts[index] + sizes[index]);
  if (end < frame.left || begin > frame.left + frame.span) return;
  const x = snap(clampX(begin));
  Object.assign(pen, { strokeStyle: colour, lineWidth: 2 });
  pen.strokeRect(x - 1, row.top - 1, Math.max(snap(clampX(end)) - x, 2) + 1, BAR + 2);
}

/** What a point of the canvas is on: `{row, index}`, `{row, gap: [from, to]}` or null. */
function hitTest(x, canvasY) {
  const y = canvasY + map.scrollTop;
  const row = rows[bisect(0, rows.length, (at) => rows[at].top + BAR > y)];
  if (!row || y < row.top || y < headingTop(row.section) + HEADING - 4) return null;
  if (Math.abs(x - clampX(x)) > 2) return null;
  const byte = byteAt(row.section, x);
  const next = firstEndingAfter(row, byte);
  // Nobody can point at less than a pixel, so a narrow neighbour within reach counts as hit.
  const reach = 2 / pixelsPerByte(row.section);
  const near = (index, distance) => distance <= (sizes[index] < 2 * reach ? reach : 0);
  if (next < row.end && near(next, starts[next] - byte)) return { row, index: next };
  const previous = next - 1;
  const hasPrevious = previous >= row.first;
  if (hasPrevious && near(previous, byte - starts[previous] - sizes[previous])) {
    return { row, index: previous };
  }
  // A block that gives only its totals has allocations, but does not say where.
  if (byte < 0 || byte >= row.size || (row.used > 0 && row.first === row.end)) return null;
  const from = hasPrevious ? BigInt(columns.start[previous]) + BigInt(columns.size[previous]) : 0n;
  return { row, gap: [from, BigInt(next < row.end ? columns.start[next] : row.exactSize)] };
}
