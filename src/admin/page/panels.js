// The tiles, the upstreams and the access log.

const MAX_LOG_ROWS = 200;
const tiles = new Map();

function showTiles({ memory, connections, fleet }) {
  const rate = (figure) => ({
    value: `${amount(currentRate((point) => point[figure]))}/s`,
    isAlert: currentRate((point) => point[figure]) > 0,
    colour: figure,
    read: perSecond((point) => point[figure]),
    label: (peak) => `${amount(peak)}/s`,
  });
  const here = (note) => (fleet ? "on this instance" : note);
  const queued = timeline.points.at(-1)?.queued ?? 0;
  showTile("Refused", { ...rate("rejected"), note: here("by all limits") });
  showTile("Would be refused", { ...rate("would_reject"), note: here("by limits that watch") });
  showTile("Waiting", {
    value: amount(queued),
    note: here("in all queues"),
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

function showUpstreams({ gateway, engines = [] }) {
  const upstreams = gateway?.upstreams ?? [];
  byId("upstreams-panel").hidden = !upstreams.length && !engines.length;
  setRows(byId("upstreams"), upstreams.map((it) => [
    [visible(it.address), "client"],
    [dotted([it.state, it.state !== "up" && it.cause]), it.state === "up" ? "quiet" : "rejected wraps"],
    countCell(it.in_flight),
    it.answers ? [duration(it.latency * 1000)] : ["–", "quiet"],
    countCell(it.failures),
  ]));
  const share = (percent) => (percent ? [`${percent}%`] : ["–", "quiet"]);
  setRows(byId("engines"), engines.map((it) => [
    [visible(it.name), "client"],
    it.error || it.pressure ? [it.error ? "cannot be read" : "under pressure", "rejected"] : ["fine", "quiet"],
    share(it.heap_percent),
    share(it.disk_percent),
    [dotted([amount(it.tasks), it.task_age && `${duration(it.task_age * 1000)} behind`]), it.tasks ? "" : "quiet"],
    [it.age === undefined ? "never" : `${amount(Math.round(it.age))} s ago`, it.error ? "rejected" : "quiet"],
  ]));
}

function showLog({ state, remaining_ms, entries }, dropped, keys) {
  // A line has no hint.
  const known = ({ id }) => keys.find((key) => key.id === id);
  const newest = entries.slice(-MAX_LOG_ROWS).reverse();
  setRows(byId("log"), newest.map((entry) => [
    [timeOfDay(entry.time), "quiet"],
    [dotted([entry.address ?? "unknown", entry.key && keyCell({ ...known(entry.key), ...entry.key })[0]]), "wraps"],
    [dotted([entry.status, entry.limit ?? entry.verdict]), entry.limit ? "rejected" : ""],
    [visible(`${entry.method} ${entry.url}`)],
    [visible(entry.body ?? ""), "quiet"],
    banButton(entry.key ? { ...known(entry.key), ...entry.key } : { address: entry.address }),
  ]));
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

