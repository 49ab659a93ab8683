// The instances of a fleet, and their figures together.

const MAX_FLEET_ROWS = 10;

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
  byId("fleet-note").className = isAway || behind.length || fleet.unreadable ? "rejected" : "quiet";
  if (isAway) return setText(byId("fleet-note"), `No view of the fleet: ${fleet.message}`);

  const count = fleet.instances.length;
  setText(byId("fleet-note"), dotted([
    `${count} ${count === 1 ? "instance" : "instances"}`,
    `policy version ${fleet.policy_version}`,
    behind.length ? `${behind.length} not in step` : "all in step",
    fleet.unreadable && `${fleet.unreadable} more with another secret or release`,
  ]));
  const standing = (it) => {
    if (it.silent) return "silent";
    if (it.policy_version < fleet.policy_version) return "lags";
    return it.lags ? `lags: ${it.blocked ? "blocked" : "not blocked"}` : "in step";
  };
  const inStep = fleet.instances.filter((it) => !behind.includes(it));
  setRows(byId("instances"), [...behind, ...inStep].map((it) => [
    [visible(it.name)],
    [String(it.policy_version)],
    [`${duration(it.last_seen_ms)} ago`, it.silent ? "rejected" : "quiet"],
    [standing(it), it.lags || it.silent ? "rejected" : "quiet"],
  ]));

  const cell = (count, className = "") => [amount(count), count ? className : "quiet"];
  const byActivity = ([, a], [, b]) =>
    b.rejected_per_second - a.rejected_per_second || b.admitted_per_second - a.admitted_per_second;
  const limits = Object.entries(fleet.limits).sort(byActivity).slice(0, MAX_FLEET_ROWS);
  setRows(byId("fleet-limits"), limits.map(([name, it]) => [
    [visible(name)], cell(it.admitted_per_second), cell(it.rejected_per_second, "rejected"),
    cell(it.in_flight), cell(it.queued), cell(it.rejected, "rejected"),
  ]));
  setRows(byId("fleet-clients"), fleet.clients.slice(0, MAX_FLEET_ROWS).map((it) => [
    [visible(it.address)], cell(it.requests), cell(it.rejected, "rejected"),
  ]));
  byId("fleet-clients").parentElement.hidden = !fleet.clients.length;
}
