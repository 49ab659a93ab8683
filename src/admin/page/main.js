// Signing in, polling, and the view that a reload comes back to.

// A server that has not answered for this long is frozen or gone, whatever becomes of the call.
const STALE_MS = 3000;
const QUOTAS_MS = 15_000;
const VIEW = { find: "filter", span: "span", top: "top", limit: "key-limit" };
const view = new URLSearchParams(location.search);
let quotasRead = { at: 0, count: null };

function readAll() {
  const missed = Math.ceil((Date.now() - session.answeredAt) / 1000) + 2;
  const last = session.hasHistory && missed > 0 ? Math.min(missed, timeline.seconds) : timeline.seconds;
  const query = new URLSearchParams({ top: MAX_LIMIT_ROWS, contains: byId("filter").value });
  return Promise.all([
    call("GET", `stats?${query}`),
    call("GET", `stats/history?last=${last}`),
    call("GET", `clients?top=${byId("top").value}`),
    call("GET", "bans"),
    session.wantsLog && call("GET", "access-log"),
  ]);
}

async function refresh() {
  clearTimeout(session.timer);
  const round = ++session.round;
  const watchdog = setTimeout(() => round === session.round && showGone(), STALE_MS - 1000);
  const answers = await readAll().catch((error) => error);
  clearTimeout(watchdog);
  if (round !== session.round) return;
  if (answers instanceof Unauthorized) return askForToken(session.token ? "That token is wrong." : "");
  session.timer = setTimeout(refresh, 1000);
  if (answers instanceof Error) showGone();
  else show(...answers);
}

function show(stats, { points }, clients, { bans }, log) {
  const isFirst = byId("dashboard").hidden;
  if (session.token) sessionStorage.setItem(TOKEN_KEY, session.token);
  Object.assign(session, { answeredAt: Date.now(), hasHistory: true, stats, clients });
  byId("sign-in").hidden = true;
  byId("dashboard").hidden = byId("actions").hidden = false;
  byId("sign-out").hidden = !session.token;
  byId("dashboard").classList.remove("stale");
  setText(byId("block"), stats.blocked ? "Lift the block" : "Block all traffic…");
  byId("block").className = stats.blocked ? "primary" : "danger";
  addPoints(points);
  showStatus(stats, clients);
  clearOutdatedFailure(stats);
  showTiles(stats);
  showUpstreams(stats);
  showBans(bans);
  showLimits(stats, setWatch);
  showClients(clients);
  const others = [refreshQuotas(stats), refreshFleet(stats.fleet)];
  if (isFirst) Promise.all(others).then(() => scrollY || scrollTo(0, history.state?.scroll ?? 0));
  if (log) {
    // A finished capture can be megabytes, and does not change.
    session.wantsLog = log.state === "running" || log.state === "off";
    session.log = log;
  }
  if (session.log) showLog(session.log, stats.access_log.dropped, clients.keys);
}

// There can be thousands, and they seldom change.
async function refreshQuotas({ limit_count }) {
  if (limit_count === quotasRead.count && Date.now() - quotasRead.at < QUOTAS_MS) return;
  quotasRead = { at: Date.now(), count: limit_count };
  showKeyPanel(await call("GET", "quotas").catch(() => quotas));
  showLimits(session.stats, setWatch);
}

// By itself, so that a Redis which does not answer holds up nothing else.
async function refreshFleet(isInFleet) {
  if (!isInFleet) return showFleet((session.fleet = null));
  if (session.isReadingFleet) return;
  session.isReadingFleet = true;
  session.fleet = await call("GET", "fleet").catch((error) => error);
  session.isReadingFleet = false;
  showFleet(session.fleet);
  showClients(session.clients);
  if (byId("dashboard").matches(":not([hidden], .stale)")) showStatus(session.stats, session.clients);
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
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  byId("key").value = byId("find").value = "";
  found = null;
  showBalances([], "");
  byId("sign-in").hidden = false;
  setText(byId("sign-in-error"), error);
  byId("token").ariaInvalid = Boolean(error);
  byId("token").focus();
  document.title = "Sign in · weir";
}

function saveView() {
  for (const [name, id] of Object.entries(VIEW)) {
    const { value, selectedIndex } = byId(id);
    if (value && selectedIndex !== 0) view.set(name, value);
    else view.delete(name);
  }
  history.replaceState(history.state, "", location.pathname + (view.size ? `?${view}` : ""));
}

function restoreView() {
  for (const [name, id] of Object.entries(VIEW)) {
    const control = byId(id);
    if (view.has(name)) control.value = view.get(name);
    if (control.selectedIndex < 0) control.selectedIndex = 0;
  }
  // The page is still empty when the browser would scroll it.
  history.scrollRestoration = "manual";
  addEventListener("scrollend", () => history.replaceState({ scroll: scrollY }, ""));
}

const setWatch = (name, enabled) =>
  change(`switch “${name}”`, "PUT", limitPath(name, "/watch"), { enabled });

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
  if (session.stats.blocked) change("lift the block", "PUT", "block", { enabled: false });
  else byId("confirm").showModal();
};
for (const button of document.querySelectorAll("dialog .close")) button.onclick = () => button.closest("dialog").close();
byId("confirm-block").onclick = () => {
  byId("confirm").close();
  change("block the traffic", "PUT", "block", { enabled: true });
};
byId("capture").onclick = () => change("start a capture", "PUT", "access-log");
byId("clear-log").onclick = () => change("clear the capture", "DELETE", "access-log");
byId("dismiss").onclick = () => (byId("failure").hidden = true);
byId("filter").oninput = byId("top").onchange = () => {
  saveView();
  refresh();
};
byId("span").onchange = () => {
  timeline.seconds = Number(byId("span").value);
  session.hasHistory = false;
  saveView();
  refresh();
};

setText(byId("host"), location.host);
restoreView();
timeline.seconds = Number(byId("span").value);
refresh();
