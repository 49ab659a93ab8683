// Looking one key up, and resetting it. The key goes in a body, and is kept nowhere.

function showKeyPanel(stats) {
  const hasQuota = ([, { settings }]) => !settings || settings.rate || settings.operations || settings.throughput;
  const names = Object.entries(stats.limits).filter(hasQuota).map(([name]) => name);
  const select = byId("key-limit");
  // The list changes with the traffic, and must not take the choice with it.
  if (select.value && !names.includes(select.value)) names.push(select.value);
  byId("key-panel").hidden = !names.length;
  if (names.join("\n") === [...select.options].map((it) => it.value).join("\n")) return;
  const chosen = select.value || names[0];
  select.replaceChildren(...names.map((name) => new Option(visible(name), name, false, name === chosen)));
}

function duration(ms) {
  const units = [[86_400_000, "days"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]];
  const [length, unit] = units.find(([length]) => ms >= 2 * length) ?? units.at(-1);
  return `${amount(ms / length)} ${unit}`;
}

function showBalances(balances, note, isError = false) {
  setRows(byId("balances"), balances.map((it) => [
    [`${it.unit}: ${it.quota}`],
    [amount(it.remaining), it.remaining ? "" : "rejected"],
    [amount(it.debt), it.debt ? "rejected" : "quiet"],
    [it.full_in_ms ? `in ${duration(it.full_in_ms)}` : "now"],
  ]));
  byId("balances").parentElement.hidden = byId("reset-key").hidden = !balances.length;
  setText(byId("key-note"), note);
  byId("key-note").className = isError ? "rejected" : "quiet";
}

async function askOfKey(route, note) {
  const [name, text] = [byId("key-limit").value, byId("key").value];
  const isSame = () => name === byId("key-limit").value && text === byId("key").value;
  try {
    const key = text.trim().startsWith('["') ? JSON.parse(text) : text.trim() || null;
    const { balances } = await call("POST", `limits/${encodeURIComponent(name)}/${route}`, { key });
    if (isSame()) showBalances(balances, note);
  } catch (error) {
    if (isSame()) showBalances([], error.message || "Sign in again.", true);
  }
}

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  askOfKey("balance", "");
};
byId("reset-key").onclick = () => askOfKey("reset", "The key has its whole allowance again.");
// So that Reset is only ever for the key whose balance is shown.
byId("key").oninput = byId("key-limit").onchange = () => showBalances([], "");
