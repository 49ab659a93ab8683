// The headline: all that is wrong, here or anywhere in the fleet, with the worst first.

function setStatus(tone, headline, detail, others = []) {
  byId("status").hidden = false;
  byId("status").dataset.tone = tone;
  setText(byId("headline"), headline);
  setText(byId("detail"), detail);
  setList(byId("notices"), others);
  document.title = `${headline} · weir`;
}

// Each notice is [tone, headline, detail].
function showStatus(stats, clients) {
  const fleet = visibleFleet();
  const notices = [
    stats.blocked && ["alarm", "All traffic is blocked", "Every request that is not exempt gets a 503."],
    ...problemsOf(stats, fleet),
    ...noticesOfFleet(stats, fleet),
    ...noticesOfTraffic(stats, fleet, fleet ?? clients),
  ].filter(Boolean);
  const others = notices.slice(1).map(([, headline, detail]) => `${headline}. ${detail}`);
  if (notices.length) return setStatus(...notices[0], others);
  const last = timeline.points.findLast((point) => point.rejected);
  const idle = (fleet ?? clients).clients.length ? "Traffic is flowing, and nothing waits." : "Waiting for traffic.";
  setStatus("calm", "No requests are being refused", last ? `The last was at ${timeOfDay(last.time_ms)}.` : idle);
}

// One that several instances have is shown once, with their names.
function problemsOf(stats, fleet) {
  const places = new Map((stats.problems ?? []).map((problem) => [problem, []]));
  for (const { name, silent, problems = [] } of fleet?.instances ?? []) {
    for (const problem of silent ? [] : problems) places.set(problem, [...(places.get(problem) ?? []), name]);
  }
  return [...places].map(([problem, names]) => {
    const [, what, why = ""] = visible(problem).match(/^(.*?)(?:: (.*))?$/s);
    return ["trouble", what, [sentence(why), names.length ? `Seen by ${someOf(names)}.` : ""].join(" ").trim()];
  });
}

function someOf(names) {
  const more = names.length > 3 ? ` and ${names.length - 3} more` : "";
  return names.slice(0, 3).map((name) => `“${visible(name)}”`).join(", ") + more;
}

function noticesOfFleet(stats, fleet) {
  if (!fleet) {
    const isNews = session.fleet && stats.store?.available;
    return [isNews && ["trouble", "The rest of the fleet cannot be seen", sentence(session.fleet.message)]];
  }
  const named = (instances) => someOf(instances.map((it) => it.name));
  const gone = goneFrom(fleet);
  const lagging = fleet.instances.filter((it) => it.lags && !it.silent);
  const since = gone.length && duration(Math.min(...gone.map((it) => it.last_seen_ms)));
  return [
    gone.length && ["trouble", `${counted(gone.length, "instance")} vanished without stopping`, `Nothing has been heard of ${named(gone)} for ${since}.`],
    lagging.length && ["warning", `${counted(lagging.length, "instance")} not in step`, `The log of ${named(lagging)} says why.`],
    fleet.unreadable && ["warning", `${counted(fleet.unreadable, "instance")} with another secret or release`, "Their figures are left out."],
  ];
}

function noticesOfTraffic(stats, fleet, clients) {
  const ofFleet = (figure) => Object.entries(fleet?.limits ?? {}).map(([name, it]) => [it[figure] ?? 0, name]);
  // The fleet's sum is a second behind this instance's own figure.
  const worst = (own, figure, fleetFigure) => {
    const names = new Set(timeline.points.slice(-3).flatMap((point) => Object.keys(point.limits)));
    const [here, all] = [[...names].map((name) => [currentRate(countOf(name, figure)), name]), ofFleet(fleetFigure)];
    const sum = all.reduce((sum, [count]) => sum + count, 0);
    const leader = (sum > own ? all : here).sort((a, b) => b[0] - a[0])[0];
    return [Math.max(own, sum), `Most of them at “${visible(leader?.[1] ?? "")}”.`];
  };
  const [rejected, where] = worst(currentRate((point) => point.rejected), "rejected", "rejected_per_second");
  const [wouldReject, whereWatched] = worst(currentRate((point) => point.would_reject), "would_reject", "would_reject_per_second");
  const [waiting, whereWaiting] = worst(timeline.points.at(-1)?.queued ?? 0, "queued", "queued");
  const turnedAway = currentRate((point) => point.connections?.rejected ?? 0);
  const refused = blame("most refused", clients.refused_keys, clients.refused_clients, "rejected");
  const busiest = blame("busiest", clients.keys, clients.clients, "requests");
  return [
    rejected && ["trouble", `Refusing ${counted(rejected, "request")} a second`, where + refused],
    turnedAway && ["trouble", `Refusing ${counted(turnedAway, "connection")} a second`, `So far: ${reasonsOf(stats.connections)}.`],
    stats.memory.used > stats.memory.limit && ["trouble", "Memory is over its limit", `Large requests that are held: ${stats.memory.queued}.`],
    stats.enabled === false && ["warning", "The policy is switched off", "It has enabled = false, so it limits nothing."],
    wouldReject && ["warning", `Watching: ${counted(wouldReject, "request")} a second would be refused`, whereWatched + busiest],
    waiting && ["warning", `Requests are waiting: ${amount(waiting)}`, whereWaiting + busiest],
  ];
}

// A key or an address that has far less than the other is a bystander.
function blame(superlative, keys, addresses, figure) {
  const [key, address] = [keys[0], addresses[0]];
  const most = Math.max(key?.[figure] ?? 0, address?.[figure] ?? 0);
  const names = [key, address].filter((it) => it && 2 * it[figure] > most).map(fullName);
  return names.length ? ` The ${superlative}: ${names.join(", and ")}.` : "";
}
