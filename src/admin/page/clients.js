// Naming clients, and the tables of those who send the most.

// A client is an address, or a key with its id.
function nameOf({ address, ip, id, hint, user, claim, name = user ?? claim }) {
  if (address ?? ip) return visible(address ?? ip);
  return visible(name ?? (hint ? `…${hint}` : id));
}

function fullName(client) {
  if (client.address ?? client.ip) return `the address ${nameOf(client)}`;
  return nameOf(client) === client.id ? `the key ${client.id}` : `${client.hint ? "the key " : ""}${nameOf(client)} (${client.id})`;
}

const keyCell = (key) => [nameOf(key) === key.id ? key.id : `${nameOf(key)} ${key.id}`, "client"];
const clientCell = (client) => (client.address ? [nameOf(client), "client"] : keyCell(client));

// The most refused and the busiest together, in that order.
function worstFirst(refused, busiest, count) {
  const rows = new Map([...refused.slice(0, count), ...busiest.slice(0, count)].map((it) => [it.address ?? it.id, it]));
  return [...rows.values()].sort((a, b) => b.rejected - a.rejected || b.requests - a.requests);
}

// Those of the whole fleet while it can be seen, and else this instance's.
function showClients(own) {
  const fleet = visibleFleet();
  const [lists, count] = [fleet ?? own, Number(byId("top").value)];
  const tables = { keys: worstFirst(lists.refused_keys, lists.keys, count), clients: worstFirst(lists.refused_clients, lists.clients, count) };
  const row = (figures) => (it) => [clientCell(it), ...figures.map((figure) => countCell(it[figure])), countCell(it.rejected, "rejected"), banButton(it)];
  for (const [id, clients] of Object.entries(tables)) {
    const most = Math.max(...clients.map((it) => it.requests));
    setRows(byId(`fleet-${id}`), fleet ? clients.map(row(["requests"])) : []);
    setRows(byId(id), fleet ? [] : clients.map(row(["search", "write", "other"])));
    [...byId(id).rows].forEach((it, at) => it.style.setProperty("--share", `${(95 * clients[at].requests) / most}%`));
  }
  setText(byId("clients-window"), `last ${own.window_ms / 1000} s${fleet ? ", whole fleet" : session.stats.fleet ? ", this instance" : ""}`);
  setText(byId("clients-note"), lists.clients.length ? "" : "No requests were seen in this time.");
}
