// The dump as the page holds it. An allocation is an index into columns, in the order of the map,
// so a row owns one run of indices, sorted by offset.

const byId = (id) => document.getElementById(id);
const dump = JSON.parse(byId("data").textContent);
const { columns, texts, kinds, sections } = dump;

// Doubles are for drawing. Figures that are shown come from `columns`, which is exact.
const starts = Float64Array.from(columns.start, Number);
const sizes = Float64Array.from(columns.size, Number);
const count = sizes.length;

const rows = [];
for (const section of sections) {
  section.rows = section.rows.map(([label, amount, dedicated, length, exactSize, used]) => {
    const first = rows.at(-1)?.end ?? 0;
    const row = { section, label, amount, dedicated, first, end: first + length, exactSize };
    rows.push(Object.assign(row, { size: Number(exactSize), used: Number(used) }));
    return row;
  });
}

/** The first index in [low, high) at which `reached` holds, or `high`. */
function bisect(low, high, reached) {
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

const rowOf = (index) => rows[bisect(0, rows.length, (at) => rows[at].end > index)];
const firstEndingAfter = (row, byte) => bisect(row.first, row.end, (i) => starts[i] + sizes[i] > byte);
const nameOf = (index) => texts[columns.name[index]];
const withoutPrefix = (name) => (name.startsWith(dump.prefix) ? name.slice(dump.prefix.length) : name);
const kindOf = (index) => kinds[columns.kind[index]];

// The ways to colour the map. A group's number is one digit in the data.
const schemes = Object.fromEntries(Object.entries(dump.schemes).map(([name, { groups, groupOf }]) => [name, {
  groups: groups.map(([label, colour]) => ({ label, colour, channels: colour.match(/\w\w/g).map((pair) => parseInt(pair, 16)) })),
  groupOf: Uint8Array.from(groupOf, Number),
}]));

const fold = (text) => text.normalize("NFC").toLowerCase();
let foldedTexts = null;

/** The allocations whose name holds `query` in any case: as a list, and as a flag for each. */
function findByName(query) {
  foldedTexts ??= texts.map(fold);
  const wanted = fold(query);
  return findByText(foldedTexts.map((text) => text.includes(wanted)));
}

/** The same for the names that `hits` marks among `texts`. */
function findByText(hits) {
  const found = { indices: [], flags: new Uint8Array(count), bytes: 0 };
  for (let i = 0; i < count; i++) {
    if (!hits[columns.name[i]]) continue;
    found.indices.push(i);
    found.flags[i] = 1;
    found.bytes += sizes[i];
  }
  return found;
}

/** The `limit` indices with the most `bytes`, without sorting them all. */
function largest(indices, limit, bytes = sizes) {
  const best = [];
  for (const index of indices) {
    if (best.length === limit && bytes[index] <= bytes[best[limit - 1]]) continue;
    best.splice(bisect(0, best.length, (at) => bytes[best[at]] < bytes[index]), 0, index);
    if (best.length > limit) best.pop();
  }
  return best;
}

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const grouped = (number) => BigInt(number).toLocaleString("en-US");

function formatBytes(size) {
  let value = Number(size);
  let unit = 0;
  for (; value >= 1023.5 && unit < UNITS.length - 1; unit++) value /= 1024;
  return `${value >= 99.95 ? Math.round(value) : Number(value.toPrecision(3))} ${UNITS[unit]}`;
}

const BUFFER_USAGE = {
  0: "TRANSFER_SRC", 1: "TRANSFER_DST", 2: "UNIFORM_TEXEL_BUFFER", 3: "STORAGE_TEXEL_BUFFER",
  4: "UNIFORM_BUFFER", 5: "STORAGE_BUFFER", 6: "INDEX_BUFFER", 7: "VERTEX_BUFFER",
  8: "INDIRECT_BUFFER", 17: "SHADER_DEVICE_ADDRESS",
};
const IMAGE_USAGE = {
  0: "TRANSFER_SRC", 1: "TRANSFER_DST", 2: "SAMPLED", 3: "STORAGE", 4: "COLOR_ATTACHMENT",
  5: "DEPTH_STENCIL_ATTACHMENT", 6: "TRANSIENT_ATTACHMENT", 7: "INPUT_ATTACHMENT",
};

/** The names of an allocation's Vulkan usage bits; bits without one in hexadecimal. */
function usageOf(index) {
  const { id } = kindOf(index);
  const names = id === "BUFFER" ? BUFFER_USAGE : id === "UNKNOWN" ? {} : IMAGE_USAGE;
  let rest = BigInt(columns.usage[index]);
  const parts = [];
  for (const [bit, name] of Object.entries(names)) {
    const mask = 1n << BigInt(bit);
    if (rest & mask) parts.push(name);
    rest &= ~mask;
  }
  if (rest) parts.push(`0x${rest.toString(16)}`);
  return parts.join(", ");
}
