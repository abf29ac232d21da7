// Everything beside the canvas: heaps, legend, list and hover details. Text from the dump is only
// ever added as text nodes.

const LISTED = 50;
const LISTED_NAMES = 8;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function entry(tag, colour, label, amount) {
  const swatch = element("span", "swatch");
  if (colour) swatch.style.background = colour;
  return element(tag, "entry", swatch, element("span", "label", label), element("span", "amount", amount));
}

function showOverview() {
  byId("summary").textContent = dump.summary;
  byId("prefix").textContent = dump.prefixText;
  for (const note of dump.notes) byId("notes").append(element("p", "", `Note: ${note}.`));
  byId("empty").textContent = dump.emptyText;
  byId("empty").hidden = rows.length > 0;
  byId("legend-section").hidden = rows.length === 0;
  byId("list-section").hidden = byId("search").disabled = count === 0;
  byId("heaps-section").hidden = dump.heaps.length === 0;
  for (const { title, flags, text, share } of dump.heaps) {
    const level = element("div");
    level.style.width = share ? `max(2px, ${100 * Math.min(share, 1)}%)` : "0";
    const line = element("div", "entry", element("span", "label", title), element("span", "amount", text));
    const parts = [line, element("div", "meter", level), element("p", "", flags)];
    byId("heaps").append(element("div", share > 1 ? "heap over" : "heap", ...parts));
  }
}

const tally = (number, bytes) => `${grouped(number)} \u00b7 ${formatBytes(bytes)}`;

function showLegend() {
  const { groups, groupOf } = view.scheme;
  byId("legend").replaceChildren();
  const totals = groups.map((group) => ({ ...group, number: 0, bytes: 0 }));
  for (let i = 0; i < count; i++) {
    totals[groupOf[i]].number++;
    totals[groupOf[i]].bytes += sizes[i];
  }
  for (const { colour, label, number, bytes } of totals) {
    if (number) byId("legend").append(entry("div", colour, label, tally(number, bytes)));
  }
  const free = rows.reduce((sum, row) => sum + (row.size - row.used), 0);
  byId("legend").append(entry("div", null, "Free", formatBytes(free)));
}

const labelFor = (name) => withoutPrefix(name).slice(0, 200) || "(unnamed)";

/** List the names that hold the most bytes. `onChoose` gets an index into `texts`. */
function showNames(onChoose) {
  const [numbers, bytes] = [new Uint32Array(texts.length), new Float64Array(texts.length)];
  for (let i = 0; i < count; i++) {
    numbers[columns.name[i]]++;
    bytes[columns.name[i]] += sizes[i];
  }
  const top = largest(numbers.keys(), LISTED_NAMES, bytes).filter((text) => numbers[text]);
  byId("names-section").hidden = !top.some((text) => texts[text]);
  for (const text of top) {
    const button = entry("button", null, labelFor(texts[text]), tally(numbers[text], bytes[text]));
    button.title = texts[text].slice(0, 600);
    button.addEventListener("click", () => onChoose(text));
    byId("names").append(button);
  }
}

const titleOf = (index) => nameOf(index) || "(unnamed)";

/** List the largest matches, or with no search the largest of all. */
function showList(onChoose) {
  const { found } = view;
  const matches = found?.indices.length;
  byId("list-title").textContent = !found
    ? "Largest allocations"
    : matches
      ? `${grouped(matches)} ${matches === 1 ? "match" : "matches"} \u00b7 ${formatBytes(found.bytes)}`
      : "No match";
  const buttons = largest(found?.indices ?? sizes.keys(), LISTED).map((index) => {
    const button = entry("button", colourOf(index), labelFor(nameOf(index)), formatBytes(sizes[index]));
    button.dataset.index = index;
    button.addEventListener("click", () => onChoose(index));
    return button;
  });
  byId("list").replaceChildren(...buttons);
  if (matches > LISTED) byId("list").append(element("p", "", `The ${LISTED} largest are listed.`));
}

function markSelected() {
  for (const button of byId("list").querySelectorAll("button")) {
    button.setAttribute("aria-current", Number(button.dataset.index) === view.selected);
  }
}

const exactBytes = (size) => (size < 1024 ? `${size} B` : `${formatBytes(size)} (${grouped(size)} bytes)`);

function detailsOf({ row, index, gap }) {
  const place = ["Place", `${row.section.title}, ${row.label.toLowerCase()}`];
  if (gap) return ["Free", [["Size", exactBytes(gap[1] - gap[0])], ["Offset", grouped(gap[0])], place]];
  return [titleOf(index), [
    ["Kind", kindOf(index).label],
    ["Size", exactBytes(columns.size[index])],
    ["Offset", row.dedicated ? "" : grouped(columns.start[index])],
    place,
    ["Usage", usageOf(index)],
    ["User data", texts[columns.customData[index]]],
  ]];
}

/** Show the details of a hit beside a point of the window, or hide them. */
function showTip(hit, x, y) {
  const tip = byId("tip");
  tip.hidden = !hit;
  if (!hit) return;
  const brief = (text) => (text.length > 600 ? `${text.slice(0, 600)}\u2026` : text);
  const [title, facts] = detailsOf(hit);
  const list = element("dl");
  for (const [term, value] of facts) {
    if (value) list.append(element("dt", "", term), element("dd", "", brief(value)));
  }
  tip.replaceChildren(element("strong", "", brief(title)), list);
  const left = Math.max(4, Math.min(x + 14, innerWidth - tip.offsetWidth - 8));
  const top = y + 18 + tip.offsetHeight < innerHeight ? y + 18 : Math.max(4, y - tip.offsetHeight - 18);
  tip.style.transform = `translate(${Math.round(left)}px, ${Math.round(top)}px)`;
}
