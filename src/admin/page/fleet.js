// The instances of a fleet, and their figures together.

const MAX_FLEET_ROWS = 10;

// One that has a successor of its name was restarted.
function goneFrom({ instances, lost }) {
  const hasSuccessor = ({ name }) => instances.some((it) => it.name === name && !it.silent);
  return [...instances.filter((it) => it.silent && !hasSuccessor(it)), ...lost];
}

// `fleet` is an error while Redis is away, and nothing outside a fleet.
function showFleet(fleet) {
  byId("fleet-panel").hidden = !fleet;
  setText(byId("confirm-scope"), fleet
    ? "It holds on every instance of the fleet, and lasts until you lift it."
    : "The block lasts until you lift it or the server restarts.");
  if (!fleet) return;
  const isAway = fleet instanceof Error;
  byId("fleet-tables").hidden = isAway;
  const behind = isAway ? [] : fleet.instances.filter((it) => it.lags || it.silent);
  const lost = isAway ? [] : fleet.lost;
  byId("fleet-note").className = isAway || behind.length || lost.length || fleet.unreadable ? "rejected" : "quiet";
  byId("forget-lost").hidden = !lost.length;
  if (isAway) return setText(byId("fleet-note"), `No view of the fleet: ${fleet.message}`);

  const count = fleet.instances.length;
  setText(byId("fleet-note"), dotted([
    counted(count, "instance"),
    `policy version ${fleet.policy_version}`,
    behind.length ? `${behind.length} not in step` : !lost.length && "all in step",
    lost.length && `${lost.length} lost`,
    fleet.unreadable && `${fleet.unreadable} more with another secret or release`,
  ]));
  const standing = (it) => {
    if (lost.includes(it)) return "lost";
    if (it.silent) return "silent";
    if (it.policy_version < fleet.policy_version) return "lags";
    if (it.lags) return `lags: ${it.blocked ? "blocked" : "not blocked"}`;
    return it.problems ? counted(it.problems.length, "problem") : "in step";
  };
  const inStep = fleet.instances.filter((it) => !behind.includes(it));
  setRows(byId("instances"), [...lost, ...behind, ...inStep].map((it) => [
    [visible(it.name)],
    [String(it.policy_version ?? "–")],
    [it.last_seen_ms < 2000 ? "now" : `${duration(it.last_seen_ms)} ago`, "quiet"],
    [standing(it), standing(it) === "in step" ? "quiet" : "rejected"],
  ]));

  const byActivity = ([, a], [, b]) =>
    b.rejected_per_second - a.rejected_per_second || b.admitted_per_second - a.admitted_per_second;
  const limits = Object.entries(fleet.limits).sort(byActivity).slice(0, MAX_FLEET_ROWS);
  setRows(byId("fleet-limits"), limits.map(([name, it]) => [
    [visible(name)], countCell(it.admitted_per_second), countCell(it.rejected_per_second, "rejected"),
    countCell(it.in_flight), countCell(it.queued), countCell(it.rejected, "rejected"),
  ]));
}

byId("forget-lost").onclick = () => change("forget the lost instances", "DELETE", "fleet/lost");
