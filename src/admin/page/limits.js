// One row for each limit, with those in trouble first.

const VERDICTS = { admitted: "admitted", would_reject: "would be refused", rejected: "refused" };
const SECTIONS = {
  "policy/clients": "All requests, with those that bans, the address lists or the block refuse",
  "admin/bans": "The requests of banned clients",
  "policy/memory": "The policy's memory guard",
  "policy/backlog": "The policy's guard of the job queue",
  "follow/searches": "Searches at once, by the engine's threads",
  "follow/writes": "Writes at once, which are few only while the engine refuses",
  "follow/large-writes": "Large writes at once, which leave the engine a thread",
  "follow/heap": "Large writes, held while the engine has no room",
};
const MAX_LIMIT_ROWS = 30;
const limitRows = new Map();

function showLimits(stats, setWatch) {
  const limits = new Map(Object.entries(stats.limits));
  // The policy's own sections matter here only once they have refused something.
  if (stats.clients.rejected && !byId("filter").value) limits.set("policy/clients", stats.clients);
  if (timeline.points.some(countOf("policy/memory", "rejected"))) limits.set("policy/memory", stats.memory);
  if (stats.backlog && !byId("filter").value) limits.set("policy/backlog", stats.backlog);

  const list = byId("limits");
  for (const [name, row] of limitRows) {
    if (limits.has(name)) continue;
    row.remove();
    limitRows.delete(name);
  }
  for (const [name, limit] of limits) {
    if (!limitRows.has(name)) limitRows.set(name, list.appendChild(newRow(name, setWatch)));
    fillRow(limitRows.get(name), name, limit);
  }
  // A button must not move away under the pointer.
  const isAimedAt = matchMedia("(hover: hover)").matches && list.matches(":hover");
  if (!isAimedAt && !list.querySelector(":focus-visible")) sortRows(list);
  setText(byId("limits-scope"), stats.fleet ? "this instance" : "");
  byId("add-limit").hidden = !("enabled" in stats);
  setText(byId("limits-note"), limitsNote(Object.keys(stats.limits).length, stats.limit_count));
}

// A new one has had no traffic, so among many it would be nowhere to be seen.
function showLimit(name) {
  if (session.stats.limit_count >= MAX_LIMIT_ROWS || byId("filter").value) byId("filter").value = name;
  saveView();
  refresh().then(() => limitRows.get(name)?.scrollIntoView({ block: "nearest" }));
}

function limitsNote(shown, all) {
  if (!all) return "This server has no limits yet. Add one to the policy, or register a layer.";
  if (!shown) return "No limit has that in its name.";
  return shown < all ? `${shown} of ${all.toLocaleString("en")} limits, the most active first.` : "";
}

function sortRows(list) {
  const rank = (name) => {
    const figures = ["rejected", "would_reject", "queued", "admitted", null];
    return figures.findIndex((figure) => !figure || timeline.points.some(countOf(name, figure)));
  };
  const ranked = [...limitRows.keys()].map((name) => [rank(name), name]);
  ranked.sort((a, b) => a[0] - b[0] || a[1].localeCompare(b[1]));
  ranked.forEach(([, name], at) => {
    const row = limitRows.get(name);
    if (list.children[at] !== row) list.insertBefore(row, list.children[at]);
  });
}

function newRow(name, setWatch) {
  const row = fromTemplate("limit");
  row.dataset.name = name;
  setText(row.querySelector("h3"), visible(name));
  row.querySelector(".controls").hidden = Object.hasOwn(SECTIONS, name);
  row.querySelector(".mode").ariaLabel = `Mode of ${name}`;
  row.querySelector(".edit").ariaLabel = `Change ${name}`;
  row.querySelector(".advise").ariaLabel = `Advice on ${name}`;
  row.querySelector(".edit").onclick = () => openEditor(name);
  row.querySelector(".watch").onclick = () => setWatch(name, true);
  row.querySelector(".enforce").onclick = () => setWatch(name, false);
  return row;
}

function fillRow(row, name, limit) {
  const part = (selector) => row.querySelector(selector);
  setText(part(".settings"), Object.hasOwn(SECTIONS, name) ? SECTIONS[name] : describe(limit));
  part(".edit").hidden = !limit.settings;
  part(".advise").hidden = limit.concurrency === undefined && !Object.hasOwn(quotas, name);
  part(".advise").onclick = () => openAdvice(name, limit);
  part(".watch").ariaPressed = limit.watch;
  part(".enforce").ariaPressed = !limit.watch;

  for (const [figure, words] of Object.entries(VERDICTS)) {
    const rate = currentRate(countOf(name, figure));
    const isOfMode = figure !== (limit.watch ? "rejected" : "would_reject");
    const node = part(`.rates .${figure}`);
    setText(node, `${amount(rate)}/s ${words}`);
    node.hidden = !rate && !isOfMode;
    node.style.color = rate ? "" : "var(--quiet)";
  }
  const layer = (figure) => ({ colour: figure, value: perSecond(countOf(name, figure)) });
  const layers = Object.keys(VERDICTS).map(layer);
  // A watching limit admits what it would refuse, and the stack must not show those twice.
  const [admitted, wouldReject] = layers.map((it) => it.value);
  layers[0].value = (point) => Math.max(0, admitted(point) - wouldReject(point));
  plot(part("canvas"), layers, { label: (peak) => `${amount(peak)}/s`, axis: true });

  setText(part(".gauges"), dotted([
    limit.in_flight && `${amount(limit.in_flight)} in flight`,
    limit.queued && `${amount(limit.queued)} waiting`,
    limit.delayed && `mean wait ${amount((limit.wait_time * 1000) / limit.delayed)} ms`,
    limit.keys && counted(limit.keys, "key"),
    limit.rejected && `refused so far: ${reasonsOf(limit)}`,
  ]));
  const holders = limit.holders ?? [];
  part(".holders").hidden = !holders.length;
  setRows(part(".holders tbody"), holders.map((it) => [
    [dotted([it.key && keyCell(it.key)[0], it.address ?? (!it.key && it.id)]), "client"],
    [visible(it.request ?? "–"), "wraps"],
    [amount(it.slots)],
    [duration(it.longest * 1000)],
    banButton(it.key ?? { address: it.address }),
  ]));
}

function reasonsOf({ rejected_for }) {
  const met = Object.entries(rejected_for).filter(([, count]) => count);
  return met.map(([code, count]) => `${amount(count)} ${code}`).join(", ");
}

function describe({ settings, concurrency }) {
  if (!settings) return dotted([concurrency !== undefined && `concurrency ${concurrency}`, "set in code"]);
  const { enabled, match = {}, watch, message, weights, ...measures } = settings;
  const words = ([key, value]) => `${key} ${value.constructor === Object ? JSON.stringify(value) : value}`;
  // The keys come in the order of the alphabet, and the allowance should be read first.
  const { rate, operations, throughput, download } = measures;
  const ordered = Object.entries({ rate, operations, throughput, download, ...measures, ...match });
  const given = ordered.filter(([, value]) => value !== undefined);
  return dotted([enabled === false && "DISABLED", ...given.map(words)]);
}

