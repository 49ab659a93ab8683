// Finding a client, banning it, and lifting a ban.

const MAX_BAN_ROWS = 100;
const ADDRESS = /^(\d+(\.\d+){3}|[\da-f]*:[\da-f]*:[\da-f:.]*)(\/\d+)?$/i;
let bans = [];
let clientToBan = null;

const banOf = (client) => bans.find((ban) => (client.address ? ban.ip === client.address : ban.id === client.id));

function banButton(client) {
  if (!client || client.address === "unknown" || !(client.address ?? client.id)) return null;
  const ban = banOf(client);
  if (ban) return liftButton(ban);
  return { text: "Ban…", label: `Ban ${fullName(client)}`, act: () => askToBan(client) };
}

const liftButton = (ban) => ({
  text: "Lift",
  label: `Lift the ban of ${fullName(ban)}`,
  act: () => change("lift the ban", "DELETE", `bans/${ban.id}`),
});

// The rows move with the traffic, so the dialog says whom the click has meant.
function askToBan(client) {
  clientToBan = client;
  setText(byId("ban-title"), `Ban ${fullName(client)}?`);
  setText(byId("ban-scope"), `Its requests get a 403${session.stats.fleet ? " on every instance" : ""}, unless they are exempt.`);
  byId("ban-form").reset();
  byId("ban-dialog").showModal();
}

function showBans(list) {
  bans = list;
  setRows(byId("bans"), bans.slice(-MAX_BAN_ROWS).map((ban) => [
    ban.ip ? [ban.ip, "client"] : keyCell(ban), [`${duration(ban.remaining_ms)} more`], liftButton(ban),
  ]));
  const more = bans.length > MAX_BAN_ROWS ? `The longest ${MAX_BAN_ROWS} of ${amount(bans.length)} are shown. Find any other above.` : "";
  setText(byId("bans-note"), bans.length ? more : "No one is banned.");
  showFound();
}

let found = null;

function showFound() {
  const seen = (it) => (it.requests ? `${counted(it.requests, "request")}, ${amount(it.rejected)} refused` : "no recent requests");
  const note = (it) => (it.address ? "" : `${seen(it)} at ${timeOfDay(it.time)}`);
  setRows(byId("found"), found ? [[clientCell(found), [note(found), "quiet wraps"], banButton(found)]] : []);
}

async function find(text) {
  if (ADDRESS.test(text)) return { address: text };
  const [, id] = text.match(/^id +([\da-f]{16})$/) ?? [];
  return id ? { id } : call("POST", "clients", { key: text });
}

byId("find-form").onsubmit = async (event) => {
  event.preventDefault();
  const text = byId("find").value.trim();
  const client = await find(text).catch((error) => error);
  if (text !== byId("find").value.trim()) return;
  found = client instanceof Error ? null : { ...client, time: Date.now() };
  setText(byId("find-note"), found ? "" : sentence(`that did not work: ${client.message}`));
  showFound();
  byId("found").querySelector("button")?.focus();
};
byId("find").oninput = () => {
  found = null;
  setText(byId("find-note"), "");
  showFound();
};
byId("ban-form").onsubmit = () => {
  const { address, id, hint, user, claim } = clientToBan;
  const whom = address ? { ip: address } : { id, hint, name: user ?? claim };
  change(`ban ${fullName(clientToBan)}`, "POST", "bans", { ...whom, for: byId("ban-time").value });
};
