// Putting text on the page. Nothing is ever parsed as markup.

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

// Only if it differs, so that a selection survives a refresh.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Each row is a list of [text, class], and may end in a button as { text, label, act }, or in null.
function setRows(body, rows) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, at) => {
    const row = body.rows[at] ?? body.insertRow();
    cells.forEach((content, column) => {
      if (!Array.isArray(content)) return setButton(row, column, content);
      const cell = row.cells[column] ?? row.insertCell();
      setText(cell, content[0]);
      cell.className = content[1] ?? "";
    });
  });
  body.parentElement.hidden = !rows.length;
}

function setButton(row, column, content) {
  const cell = row.cells[column] ?? row.appendChild(fromTemplate("row-button"));
  const button = cell.firstElementChild;
  button.hidden = !content;
  if (!content) return;
  setText(button, content.text);
  Object.assign(button, { ariaLabel: content.label, onclick: content.act });
}

function setList(list, texts) {
  while (list.children.length > texts.length) list.lastChild.remove();
  texts.forEach((text, at) => setText(list.children[at] ?? list.appendChild(document.createElement("li")), text));
}

// A client must not be able to hide or reorder text with control characters.
const visible = (text) =>
  text.replace(/[\p{Cc}\p{Cf}]/gu, (it) => (it === "\n" ? "↵" : `\\u{${it.codePointAt(0).toString(16)}}`));

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

function amount(value) {
  if (value >= 100_000) return compact.format(value);
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${amount(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(ms) {
  if (ms > 0 && ms < 1000) return `${amount(ms)} ms`;
  const units = [[86_400_000, "days"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]];
  const [length, unit] = units.find(([length]) => ms >= 2 * length) ?? units.at(-1);
  return `${amount(ms / length)} ${unit}`;
}

const counted = (count, noun) => `${amount(count)} ${noun}${amount(count) === "1" ? "" : "s"}`;
const countCell = (count, className = "") => [amount(count), count ? className : "quiet"];
const sentence = (text) => text.replace(/^./, (it) => it.toUpperCase()).replace(/([^.?])$/, "$1.");
const timeOfDay = (time) => new Date(time).toLocaleTimeString("en-GB");
const dotted = (parts) => parts.filter(Boolean).join(" · ");

