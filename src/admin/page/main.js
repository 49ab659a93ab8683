// Signing in, polling, and the buttons.

const MAX_LIMIT_ROWS = 30;
// The router may be nested under any prefix.
const BASE = location.origin + location.pathname.replace(/\/*$/, "/");
const TOKEN_KEY = `weir-token ${BASE}`;

const session = {
  token: sessionStorage.getItem(TOKEN_KEY),
  // An answer to an earlier round is out of date, and is ignored.
  round: 0,
  timer: null,
  answeredAt: null,
  hasHistory: false,
  wantsLog: true,
  blocked: false,
  isReadingFleet: false,
};

class Unauthorized extends Error {}

async function call(method, path, body) {
  const response = await fetch(BASE + path, {
    method,
    headers: session.token ? { authorization: `Bearer ${session.token}` } : {},
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(method === "GET" ? 8_000 : 60_000),
  });
  if (response.status === 401) throw new Unauthorized();
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => null);
  throw new Error(problem?.error?.message ?? `status ${response.status}`);
}

function readAll() {
  const missed = Math.ceil((Date.now() - session.answeredAt) / 1000) + 2;
  const last = session.hasHistory && missed > 0 ? Math.min(missed, timeline.seconds) : timeline.seconds;
  const query = new URLSearchParams({ top: MAX_LIMIT_ROWS, contains: byId("filter").value });
  return Promise.all([
    call("GET", `stats?${query}`),
    call("GET", `stats/history?last=${last}`),
    call("GET", `clients?top=${byId("top").value}`),
    session.wantsLog && call("GET", "access-log"),
  ]);
}

async function refresh() {
  clearTimeout(session.timer);
  const round = ++session.round;
  const answers = await readAll().catch((error) => error);
  if (round !== session.round) return;
  if (answers instanceof Unauthorized) return askForToken(session.token ? "That token is wrong." : "");
  session.timer = setTimeout(refresh, 1000);
  if (answers instanceof Error) showGone();
  else show(...answers);
}

function show(stats, { points }, clients, log) {
  if (session.token) sessionStorage.setItem(TOKEN_KEY, session.token);
  Object.assign(session, { answeredAt: Date.now(), hasHistory: true, blocked: stats.blocked });
  byId("sign-in").hidden = true;
  byId("dashboard").hidden = byId("actions").hidden = false;
  byId("sign-out").hidden = !session.token;
  byId("dashboard").classList.remove("stale");
  setText(byId("block"), stats.blocked ? "Lift the block" : "Block all traffic…");
  byId("block").className = stats.blocked ? "primary" : "danger";
  addPoints(points);
  showStatus(stats, clients);
  showTiles(stats);
  showLimits(stats, setWatch);
  showClients(clients);
  showKeyPanel(stats);
  refreshFleet(stats.fleet);
  if (log) {
    // A finished capture can be megabytes, and does not change.
    session.wantsLog = log.state === "running" || log.state === "off";
    showLog(log, stats.access_log.dropped);
  }
}

// By itself, so that a Redis which does not answer holds up nothing else.
async function refreshFleet(isInFleet) {
  if (!isInFleet) return showFleet(null);
  if (session.isReadingFleet) return;
  session.isReadingFleet = true;
  const fleet = await call("GET", "fleet").catch((error) => error);
  session.isReadingFleet = false;
  showFleet(fleet);
}

// The buttons stay usable: a server that is too busy to answer in time may still take the block.
function showGone() {
  const since = session.answeredAt && `The figures below are from ${timeOfDay(session.answeredAt)}. `;
  setStatus("gone", "The server does not answer", `${since ?? ""}Trying again every second.`);
  byId("dashboard").classList.add("stale");
  session.wantsLog = true;
}

function askForToken(error) {
  clearTimeout(session.timer);
  Object.assign(session, { token: null, round: session.round + 1, hasHistory: false });
  sessionStorage.removeItem(TOKEN_KEY);
  for (const id of ["dashboard", "actions", "status", "failure"]) byId(id).hidden = true;
  byId("confirm").close();
  byId("key").value = "";
  showBalances([], "");
  byId("sign-in").hidden = false;
  setText(byId("sign-in-error"), error);
  byId("token").ariaInvalid = Boolean(error);
  byId("token").focus();
  document.title = "Sign in · weir";
}

async function change(what, method, path, body) {
  try {
    const { warning } = await call(method, path, body);
    setText(byId("failure-text"), warning ? `The block was ${warning}` : "");
    byId("failure").hidden = !warning;
  } catch (error) {
    setText(byId("failure-text"), `Could not ${what}: ${error.message}`);
    byId("failure").hidden = false;
  }
  session.wantsLog = true;
  refresh();
}

const setWatch = (name, enabled) =>
  change(`switch “${name}”`, "PUT", `limits/${encodeURIComponent(name)}/watch`, { enabled });

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  session.token = byId("token").value.trim();
  byId("token").value = "";
  // A header cannot hold anything else, and the failure would look like a server that is gone.
  if (/^[ -~]+$/.test(session.token)) refresh();
  else askForToken("That token is wrong.");
};
byId("sign-out").onclick = () => askForToken("");
byId("block").onclick = () => {
  if (session.blocked) change("lift the block", "PUT", "block", { enabled: false });
  else byId("confirm").showModal();
};
byId("cancel-block").onclick = () => byId("confirm").close();
byId("confirm-block").onclick = () => {
  byId("confirm").close();
  change("block the traffic", "PUT", "block", { enabled: true });
};
byId("capture").onclick = () => change("start a capture", "PUT", "access-log");
byId("clear-log").onclick = () => change("clear the capture", "DELETE", "access-log");
byId("dismiss").onclick = () => (byId("failure").hidden = true);
byId("filter").oninput = byId("top").onchange = refresh;
byId("span").onchange = () => {
  timeline.seconds = Number(byId("span").value);
  session.hasHistory = false;
  refresh();
};

setText(byId("host"), location.host);
timeline.seconds = Number(byId("span").value);
refresh();
