// Adding, changing and removing a limit of the policy.

// By key, with an example. The first few are always shown, and the others if the limit has them.
const FIELDS = {
  per: "ip, or api_key", rate: "20/s", burst: "100", concurrency: "8", max_wait: "2s",
  "match.action": "search", "match.path": "/export/*", "match.index": "logs-*", queue: "1000", ban_for: "10min",
  operations: "5000/s", operations_burst: "20000", throughput: "32MiB/s", throughput_burst: "100MiB",
  download: "1MiB/s", download_burst: "8MiB", concurrent_operations: "10000", max_body: "8MiB", max_operations: "10000",
};
const ALWAYS_SHOWN = 5;
// `name` is null for a new limit. `version` is that of the `limit` that the fields were filled from.
let edited = null;

const fieldOf = (key) => byId("edit-form").querySelector(`[data-key="${CSS.escape(key)}"]`);
const textAt = (limit, key) => [key.split(".").reduce((table, step) => table?.[step], limit) ?? []].flat().join(", ");

function newField(key, example, text) {
  const field = fromTemplate("field");
  const [label, input, mistake] = field.children;
  field.dataset.key = key;
  Object.assign(input, { id: `field-${key}`, value: text, placeholder: `such as ${example}` });
  Object.assign(label, { htmlFor: input.id, textContent: key });
  mistake.id = `mistake-${key}`;
  input.setAttribute("aria-describedby", mistake.id);
  return field;
}

async function openEditor(name) {
  try {
    const { value, version } = name === null ? { value: { watch: true } } : await exchange("GET", limitPath(name));
    edited = { name, limit: value, version };
  } catch (error) {
    byId("edit-dialog").close();
    return showFailure(`Could not open “${visible(name)}”: ${error.message}`);
  }
  const fields = Object.entries(FIELDS).map(([key, example]) => newField(key, example, textAt(edited.limit, key)));
  const isShown = (field, at) => at < ALWAYS_SHOWN || field.children[1].value;
  byId("fields").replaceChildren(...(name === null ? [newField("name", "incident", "")] : []), ...fields.filter(isShown));
  byId("more-fields").replaceChildren(...fields.filter((field, at) => !isShown(field, at)));
  byId("edit-watch").checked = Boolean(edited.limit.watch);
  setText(byId("edit-title"), name === null ? "Add a limit" : `Change “${visible(name)}”`);
  setText(byId("remove-limit"), "Remove…");
  byId("remove-limit").hidden = name === null;
  showMistake(null);
  if (!byId("edit-dialog").open) byId("edit-dialog").showModal();
  byId("fields").querySelector("input").focus();
}

// What the form has no field for, or has not changed, goes back as it came.
function editedLimit() {
  const limit = { ...structuredClone(edited.limit), watch: byId("edit-watch").checked };
  for (const key of Object.keys(FIELDS)) {
    const text = fieldOf(key).children[1].value.trim();
    if (text === textAt(edited.limit, key)) continue;
    const [last, outer] = key.split(".").reverse();
    const table = outer ? (limit[outer] ??= {}) : limit;
    table[last] = (outer && text ? text.split(",").map((it) => it.trim()) : text) || null;
  }
  return limit;
}

function showMistake(error, name) {
  for (const field of byId("edit-form").querySelectorAll("[data-key]")) {
    field.children[1].ariaInvalid = null;
    setText(field.children[2], "");
  }
  const isOfName = error?.code === "exists" || error?.key === `limits.${name}`;
  const field = error && fieldOf(isOfName ? "name" : (error.key ?? "").replace(`limits.${name}.`, ""));
  const words = error?.message.replace(/^.*?(?=expected )/, field || !error.key ? "" : "$&");
  byId("reload-limit").hidden = error?.code !== "changed";
  setText(byId("edit-note"), error ? sentence(field ? "nothing was changed" : `nothing was changed: ${words}`) : "");
  if (!field) return;
  setText(field.children[2], sentence(words));
  field.children[1].ariaInvalid = true;
  field.closest("details")?.setAttribute("open", "");
  field.children[1].focus();
}

async function saveLimit(method, body) {
  const name = edited.name ?? fieldOf("name").children[1].value.trim();
  const condition = edited.name === null ? { "if-none-match": "*" } : { "if-match": edited.version };
  try {
    if (/^\.*$/.test(name)) throw Object.assign(new Error("expected a name"), { key: `limits.${name}` });
    await exchange(method, limitPath(name), body, condition);
  } catch (error) {
    return showMistake(error, name);
  }
  byId("edit-dialog").close();
  if (edited.name === null) showLimit(name);
  else refresh();
}

byId("add-limit").onclick = () => openEditor(null);
byId("reload-limit").onclick = () => openEditor(edited.name);
byId("edit-form").onsubmit = (event) => {
  event.preventDefault();
  saveLimit("PUT", editedLimit());
};
byId("remove-limit").onclick = ({ target }) => {
  if (target.textContent.endsWith("…")) setText(target, "Yes, remove it");
  else saveLimit("DELETE");
};
