// What the traffic says that a limit's numbers should be.

const SHORT_SAMPLE_MS = 600_000;
let advised = null;

async function openAdvice(name, limit) {
  advised = { name, limit };
  setText(byId("advice-title"), `Advice on “${visible(name)}”`);
  byId("advice").replaceChildren();
  byId("try-advice").hidden = true;
  byId("advice-dialog").showModal();
  await readAdvice("GET");
}

async function readAdvice(method) {
  const { name, limit } = advised;
  setText(byId("advice-note"), "Reading…");
  const advice = await call(method, limitPath(name, "/advice")).catch((error) => error);
  if (name !== advised.name) return;
  if (advice instanceof Error) return setText(byId("advice-note"), sentence(`there is no advice: ${advice.message}`));
  const parts = [...advice.quotas.map(quotaAdvice), ...advice.slots.map(slotAdvice)];
  byId("advice").replaceChildren(...parts.map(adviceSection));
  byId("try-advice").hidden = !parts.length || !limit.settings;
  const isShared = limit.settings?.shared || limit.settings?.shared_concurrency || quotas[name]?.shared;
  setText(byId("advice-note"), !parts.length ? "There is no advice yet. It comes with the limit's next requests." : [
    `As of ${timeOfDay(Date.now())}.`,
    [...advice.quotas, ...advice.slots].some((it) => it.sampled_for_ms < SHORT_SAMPLE_MS) && "That is little to go by: let it cover your busiest hour.",
    isShared && "The limit is shared, and this instance sees only its own part of the traffic.",
    !limit.settings && "The limit is set in code, so its numbers change there.",
  ].filter(Boolean).join(" "));
}

function adviceSection({ title, text, rows }) {
  const section = fromTemplate("advice-part");
  setText(section.querySelector("h3"), title);
  setText(section.querySelector("p"), text);
  const cells = ([label, spread, format]) => [[label], ...["p50", "p90", "p99", "max"].map((at) => [format(spread[at])])];
  setRows(section.querySelector("tbody"), rows.map(cells));
  return section;
}

const isBurst = ([key]) => key.endsWith("burst");
const settingsText = (settings) => Object.entries(settings).sort((a, b) => isBurst(a) - isBurst(b)).map(([key, value]) => `${key} ${value}`).join(", ");

function quotaAdvice({ unit, sampled_for_ms, keys, sampled_keys, keys_hit, current, advised, per_second, bursts }) {
  const about = sampled_keys < keys ? "about " : "";
  const format = unit === "bytes" ? size : (value) => (value < 1 ? value.toPrecision(2) : amount(value));
  return {
    title: settingsText(advised),
    text: `That would have left 99% of keys alone. The present ${settingsText(current)} hits ${about}${amount(keys_hit)} `
      + `of ${counted(keys, "key")}. It rests on ${duration(sampled_for_ms)} of traffic${about && `, and a sample of ${amount(sampled_keys)} keys`}.`,
    rows: [[sentence(`${unit} a second`).slice(0, -1), per_second, format], ["Burst needed", bursts, format]],
  };
}

function slotAdvice({ unit, sampled_for_ms, requests, used, waits, wait_seconds }) {
  const wait = (seconds) => (seconds === null ? "over 30 s" : `≤ ${duration(seconds * 1000)}`);
  return {
    title: `${unit === "requests" ? "concurrency" : "concurrent_operations"} ${amount(used.p99)}`,
    text: `99% of requests began with no more in use. It rests on ${counted(requests, "request")} in ${duration(sampled_for_ms)}. `
      + (waits ? `The limit has had ${counted(waits, "wait")}, so more might have been used.` : "Nothing has waited."),
    rows: [["Slots in use", used, amount], waits && ["Wait", wait_seconds, wait]].filter(Boolean),
  };
}

byId("restart-advice").onclick = () => readAdvice("DELETE");
byId("try-advice").onclick = async () => {
  try {
    const { name } = await call("POST", limitPath(advised.name, "/advice"));
    byId("advice-dialog").close();
    showLimit(name);
  } catch (error) {
    setText(byId("advice-note"), sentence(`nothing was changed: ${error.message}`));
  }
};
