// The headline, the tiles, the busiest clients and the access log.

const MAX_LOG_ROWS = 200;
const tiles = new Map();

function setStatus(tone, headline, detail) {
  byId("status").hidden = false;
  byId("status").dataset.tone = tone;
  setText(byId("headline"), headline);
  setText(byId("detail"), detail);
  document.title = `${headline} · weir`;
}

function showStatus(stats, { clients }) {
  const rejected = currentRate((point) => point.rejected);
  const wouldReject = currentRate((point) => point.would_reject);
  const turnedAway = currentRate((point) => point.connections?.rejected ?? 0);
  const waiting = timeline.points.at(-1)?.queued;
  const unread = stats.engines?.find((engine) => engine.error);
  const busiest = clients[0] ? ` The busiest client is ${clients[0].address}.` : "";
  const cause = (figure) => `Most of them at “${leader(figure)}”.${busiest}`;
  if (stats.blocked) {
    setStatus("alarm", "All traffic is blocked", "Every request that is not exempt gets a 503.");
  } else if (rejected) {
    setStatus("trouble", `Refusing ${amount(rejected)} requests a second`, cause("rejected"));
  } else if (turnedAway) {
    const detail = `So far: ${reasonsOf(stats.connections)}.`;
    setStatus("trouble", `Refusing ${amount(turnedAway)} connections a second`, detail);
  } else if (stats.memory.used > stats.memory.limit) {
    setStatus("trouble", "Memory is over its limit", `Large requests that are held: ${stats.memory.queued}.`);
  } else if (stats.enabled === false) {
    setStatus("warning", "The policy is switched off", "It has enabled = false, so it limits nothing.");
  } else if (unread) {
    setStatus("warning", `The engine at ${visible(unread.name)} cannot be read`, visible(unread.error));
  } else if (wouldReject) {
    const headline = `Watching: ${amount(wouldReject)} requests a second would be refused`;
    setStatus("warning", headline, cause("would_reject"));
  } else if (waiting) {
    setStatus("warning", `Requests are waiting: ${amount(waiting)}`, cause("queued"));
  } else {
    const last = timeline.points.findLast((point) => point.rejected);
    const idle = clients.length ? "Traffic is flowing, and nothing waits." : "Waiting for traffic.";
    setStatus("calm", "No requests are being refused", last ? `The last was at ${timeOfDay(last.time_ms)}.` : idle);
  }
}

function leader(figure) {
  const names = new Set(timeline.points.slice(-3).flatMap((point) => Object.keys(point.limits)));
  const rates = [...names].map((name) => [currentRate(countOf(name, figure)), name]);
  return visible(rates.sort((a, b) => b[0] - a[0])[0]?.[1] ?? "");
}

function showTiles({ memory, connections }) {
  const rate = (figure) => ({
    value: `${amount(currentRate((point) => point[figure]))}/s`,
    isAlert: currentRate((point) => point[figure]) > 0,
    colour: figure,
    read: perSecond((point) => point[figure]),
    label: (peak) => `${amount(peak)}/s`,
  });
  const queued = timeline.points.at(-1)?.queued ?? 0;
  showTile("Refused", { ...rate("rejected"), note: "by all limits" });
  showTile("Would be refused", { ...rate("would_reject"), note: "by limits that watch" });
  showTile("Waiting", {
    value: amount(queued),
    note: "in all queues",
    isAlert: queued > 0,
    colour: "queued",
    read: (point) => point.queued,
  });
  showTile("Memory", memory.source && {
    value: size(memory.used),
    note: dotted([`of ${size(memory.limit)}`, memory.source, memory.queued && `${memory.queued} held`]),
    isAlert: memory.used > memory.limit,
    colour: memory.used > memory.limit ? "rejected" : "admitted",
    read: (point) => point.memory?.used ?? 0,
    label: size,
    threshold: memory.limit,
  });
  showTile("Connections", "open" in connections && {
    value: amount(connections.open),
    note: `${amount(connections.rejected)} refused so far`,
    colour: "admitted",
    read: (point) => point.connections?.open ?? 0,
  });
}

function showTile(title, content) {
  if (!tiles.has(title)) tiles.set(title, byId("tiles").appendChild(fromTemplate("tile")));
  const tile = tiles.get(title);
  tile.hidden = !content;
  if (!content) return;
  const [heading, value, note, canvas] = tile.children;
  setText(heading, title);
  setText(value, content.value);
  setText(note, content.note);
  value.className = content.isAlert ? content.colour : "";
  canvas.ariaLabel = `${title} over time`;
  plot(canvas, [{ colour: content.colour, value: content.read }], content);
}

function showClients({ clients, window_ms }) {
  const cell = (count, className) => [amount(count), count ? className : "quiet"];
  const body = byId("clients");
  setRows(body, clients.map((it) => [
    [it.address], cell(it.search), cell(it.write), cell(it.other), cell(it.rejected, "rejected"),
  ]));
  clients.forEach((client, at) => {
    body.rows[at].style.setProperty("--share", `${(95 * client.requests) / clients[0].requests}%`);
  });
  body.parentElement.hidden = !clients.length;
  setText(byId("clients-window"), `last ${window_ms / 1000} s`);
  setText(byId("clients-note"), clients.length ? "" : "No requests were seen in this time.");
}

function showLog({ state, remaining_ms, entries }, dropped) {
  const newest = entries.slice(-MAX_LOG_ROWS).reverse();
  setRows(byId("log"), newest.map((entry) => [
    [timeOfDay(entry.time), "quiet"],
    [entry.address ?? "unknown"],
    [dotted([entry.status, entry.limit ?? entry.verdict]), entry.limit ? "rejected" : ""],
    [visible(`${entry.method} ${entry.url}`)],
    [visible(entry.body ?? ""), "quiet"],
  ]));
  byId("log-table").hidden = !entries.length;
  byId("clear-log").hidden = state === "off";
  const states = {
    off: "Capture the next requests to see what clients send. Credentials are left out.",
    running: `Capturing for ${Math.ceil(remaining_ms / 1000)} s more`,
    ended: "The capture has ended",
    full: "The capture is full",
  };
  setText(byId("log-note"), dotted([
    states[state],
    state !== "off" && `requests: ${amount(entries.length)}`,
    entries.length > newest.length && `the newest ${newest.length} are shown`,
    dropped && `${amount(dropped)} lines did not reach the log file`,
  ]));
}

