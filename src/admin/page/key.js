// Looking one key up, and resetting it. The key goes in a body, and is kept nowhere.

// Every limit that has balances, by name.
let quotas = {};

function showKeyPanel(all) {
  quotas = all;
  const [names, select] = [Object.keys(quotas), byId("key-limit")];
  byId("key-panel").hidden = !names.length;
  if (names.join("\n") === [...select.options].map((it) => it.value).join("\n")) return;
  const chosen = select.value || view.get("limit");
  select.replaceChildren(...names.map((name) => new Option(visible(name), name, false, name === chosen)));
}

function showBalances(balances, note, isError = false) {
  setRows(byId("balances"), balances.map((it) => [
    [`${it.unit}: ${it.quota}${it.usage ? `; used ${amount(it.usage.current)}, and ${amount(it.usage.previous)} the period before` : ""}`, "wraps"],
    it.banned_for_ms ? [`banned for ${duration(it.banned_for_ms)}`, "rejected"] : [amount(it.remaining), it.remaining ? "" : "rejected"],
    [amount(it.debt), it.debt ? "rejected" : "quiet"],
    [it.full_in_ms ? `in ${duration(it.full_in_ms)}` : "now"],
  ]));
  byId("reset-key").hidden = !balances.length;
  setText(byId("key-note"), note);
  byId("key-note").className = isError ? "rejected" : "quiet";
}

function typedKey(text) {
  try {
    return text.startsWith('["') ? JSON.parse(text) : text || null;
  } catch {
    throw new Error('a key of several parts is a list such as ["first", "second"]');
  }
}

function plainly({ code, message }) {
  const [, parts, order] = message.match(/^expected a key of (\d+) parts?(?: \((.*)\))?/) ?? [];
  if (parts === "1") return "Type the key to look up.";
  if (parts) return `This limit's keys have ${parts} parts${order ? `: ${order}` : ""}. Type them as ["first", "second"].`;
  if (message.startsWith("expected no key")) return "All clients share this limit, so leave the key empty.";
  return sentence(`${code === "invalid" ? "that is no key of this limit" : "that did not work"}: ${message}`);
}

async function askOfKey(resets) {
  const [name, text] = [byId("key-limit").value, byId("key").value];
  const isSame = () => name === byId("key-limit").value && text === byId("key").value;
  const ask = async (route) => (await call("POST", limitPath(name, route), { key: typedKey(text.trim()) })).balances;
  try {
    let balances = await ask("/balance");
    const hadUse = balances.some((it) => it.full_in_ms || it.banned_for_ms || it.usage?.current);
    if (resets) balances = await ask("/reset");
    const isPartial = session.stats.fleet && !quotas[name]?.shared;
    const where = isPartial ? " on this instance" : "";
    const note = [
      `As of ${timeOfDay(Date.now())}.`,
      !hadUse && `This key has used nothing${where}${resets ? ", so there was nothing to reset" : ""}.`,
      hadUse && resets && `The key has its whole allowance again${where}.`,
      isPartial && "The limit is not shared, so each other instance has a balance of its own.",
    ];
    if (isSame()) showBalances(balances, note.filter(Boolean).join(" "));
  } catch (error) {
    if (isSame()) showBalances([], `${timeOfDay(Date.now())} · ${plainly(error)}`, true);
  }
}

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  askOfKey(false);
};
byId("reset-key").onclick = () => askOfKey(true);
// So that Reset is only ever for the key whose balance is shown.
byId("key").oninput = () => showBalances([], "");
byId("key-limit").onchange = () => {
  showBalances([], "");
  saveView();
};
