// Calling the admin API, and saying in plain words why a call failed.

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
  stats: null,
  // An error while it cannot be read, and nothing outside a fleet.
  fleet: null,
  isReadingFleet: false,
};

const visibleFleet = () => (session.fleet instanceof Error ? null : session.fleet);

class Unauthorized extends Error {
  message = "the token is no longer right";
}

// An error has the `code` and the `key` that the server gave. An answer has its `version`, if any.
async function exchange(method, path, body, headers = {}) {
  const silent = () => {
    throw new Error(method === "GET" ? "the server does not answer" : "the server did not answer, so it may or may not have happened");
  };
  const response = await fetch(BASE + path, {
    method,
    headers: session.token ? { ...headers, authorization: `Bearer ${session.token}` } : headers,
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(method === "GET" ? 8_000 : 60_000),
  }).catch(silent);
  if (response.status === 401) throw new Unauthorized();
  if (response.ok) return { value: await response.json().catch(silent), version: response.headers.get("etag") };
  const problem = (await response.json().catch(() => null))?.error;
  throw Object.assign(new Error(`the server answered with status ${response.status}`), problem);
}

const call = async (...request) => (await exchange(...request)).value;
const limitPath = (name, rest = "") => `limits/${encodeURIComponent(name)}${rest}`;

// A notice about Redis goes once that is back. Any other stays, with its time, until it is dismissed.
function showFailure(text, isAboutRedis = false) {
  setText(byId("failure-text"), text && `${timeOfDay(Date.now())} · ${sentence(text)}`);
  Object.assign(byId("failure"), { hidden: !text, isAboutRedis, since: Date.now() });
}

function clearOutdatedFailure({ store }) {
  const { isAboutRedis, since } = byId("failure");
  const isBack = store?.available && !(session.fleet instanceof Error);
  if (isAboutRedis && isBack && Date.now() - since > 5000) showFailure("");
}

async function change(what, method, path, body) {
  try {
    const { warning } = await call(method, path, body);
    showFailure(warning ? `The block was ${warning}` : "", true);
  } catch (error) {
    showFailure(`Could not ${what}: ${error.message}`, error.code === "store_unavailable");
  }
  session.wantsLog = true;
  await refresh();
}
