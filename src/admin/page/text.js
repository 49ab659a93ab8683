// Putting text on the page. Nothing is ever parsed as markup.

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

// Only if it differs, so that a selection survives a refresh.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Each row is a list of [text, class].
function setRows(body, rows) {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, at) => {
    const row = body.rows[at] ?? body.insertRow();
    cells.forEach(([text, className = ""], column) => {
      const cell = row.cells[column] ?? row.insertCell();
      setText(cell, text);
      cell.className = className;
    });
  });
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

const timeOfDay = (time) => new Date(time).toLocaleTimeString("en-GB");
const dotted = (parts) => parts.filter(Boolean).join(" · ");

