
// The page of the whole network.

const ALARM_ORDER = ["quarantine", "stuck", "silent", "unplaced_fault", "lost", "network_change"];

function isUp(nodes, name, other) {
  const node = nodes.get(name);
  return node.status !== "lost" && node.links[other] === "up";
}

// A lost node cannot raise an alarm, so the page does that for it.
function alarmsOf(view, [name, node]) {
  const alarms = node.alarms.map((alarm) => ({ name, node, alarm, isStale: !isReporting(node) }));
  if (node.status !== "lost") return alarms;
  const time = node.report_age === null ? null : view.time - node.report_age;
  return [{ name, node, alarm: { kind: "lost", time, message: "it has stopped reporting to the coordinator" } }, ...alarms];
}

function drawAlarms(view, history) {
  const rank = ({ alarm, isStale }) => (isStale ? 100 : [...ALARM_ORDER, alarm.kind].indexOf(alarm.kind));
  const alarms = view.nodes.flatMap((each) => alarmsOf(view, each)).sort((first, second) => rank(first) - rank(second));
  const errors = new Map(history.nodes);
  const trend = ({ name, alarm }) => (errors.has(name) ? errorChart(history, errors.get(name), [{ alarm }], 150, 36, true) : "");
  const absent = view.nodes.filter(([, node]) => node.status === "absent").length;
  fill("alarm-note", [alarms.length ? "" : "none is active", absent ? `${count(absent)} of the nodes have not reported` : ""].filter(Boolean).join("; "));
  fill("alarms", ...(alarms.length ? table([
    ["node", ({ name }) => nodeLink(name), true],
    ["kind", ({ alarm }) => (alarm.kind === "lost" ? badge("lost") : alarmBadge(alarm.kind)), true],
    ["column", ({ alarm }) => alarm.column ?? "", true],
    ["since", ({ alarm }) => (alarm.time === null ? "" : since(alarm.time, view.time)), true],
    ["what", ({ alarm, isStale }) => [isStale ? make("em", {}, "when last heard: ") : "", alarm.message], true],
    alarms.some(({ node }) => node.mse !== null) && [["its ", ...legend()], trend, true],
  ], alarms, ({ isStale }) => (isStale ? "stale" : "")) : []));
}

const legend = () => [make("span", { class: "legend shared" }, "mse"), " and ", make("span", { class: "legend alone" }, "alone")];

function drawGraph(view, nodes) {
  const places = new Map(
    view.nodes.map(([name], at) => [name, [260 + 215 * view.places[at][0], 212 + 190 * view.places[at][1]]]),
  );
  const radius = Math.max(3, Math.min(13, 42 / Math.sqrt(nodes.size)));
  const links = view.links.filter((ends) => ends.every((name) => nodes.has(name))).map(([first, second]) => {
    const [[x1, y1], [x2, y2]] = [places.get(first), places.get(second)];
    const up = isUp(nodes, first, second) && isUp(nodes, second, first);
    const state = up ? "up" : nodes.get(first).links[second] || "connecting";
    return make("line", { class: up ? "" : "down", x1, y1, x2, y2 }, make("title", {}, `${first} to ${second}: ${state}`));
  });
  const isInTrouble = (node) => stateOf(node) !== node.status || ["lost", "absent", "failed"].includes(node.status);
  // In a crowd, those in trouble are drawn on top, and only they are named.
  const troubled = view.nodes.filter(([, node]) => isInTrouble(node));
  const circles = [...view.nodes.filter(([, node]) => !isInTrouble(node)), ...troubled].map(([name, node]) => {
    const [cx, cy] = places.get(name);
    const circle = make("circle", { class: stateOf(node), cx, cy, r: radius }, make("title", {}, `${name}: ${stateOf(node)}`));
    return make("svg:a", { href: address({ node: name }) }, circle);
  });
  const labels = (nodes.size <= 20 ? view.nodes : troubled).map(([name]) => {
    const [x, y] = places.get(name);
    return make("text", { x, y: y + radius + 15 }, name.length > 16 ? `${name.slice(0, 15)}…` : name);
  });
  fill("graph", ...links, ...circles, ...labels);
  const statuses = view.nodes.map(([, node]) => stateOf(node));
  const tally = [...new Set(statuses)].map((each) => badge(each, `${statuses.filter((one) => one === each).length} ${each}`));
  const down = links.filter((link) => link.classList.contains("down")).length;
  fill("key", ...tally, `${links.length - down} of ${links.length} links up`);
}

function drawCharts(result, history) {
  const hasErrors = history.mse.length > 0;
  byId("errors").hidden = !hasErrors;
  fill("mse", chart(history, { shared: history.mse }, 560, 220, { logarithmic: true }));
  fill("disagreement", chart(history, { shared: history.disagreement }, 560, hasErrors ? 220 : 460, { logarithmic: true }));
  const shown = history.parameters;
  const rest = result.parameters.length > shown.length && shown.length ? `; the first ${shown.length}` : "";
  fill("parameter-note", `median node, and range${rest}`);
  fill("parameters", ...shown.map(([name, points]) => make(
    "figure", {},
    make("figcaption", {}, name, make("small", {}, ` ${figure(result.estimate?.[result.parameters.indexOf(name)], 6)}`)),
    chart(history, { shared: points }, 280, 110),
  )));
}

// `shown` is some of the `nodes`, as pairs of a name and a node.
function drawTable(shown, nodes) {
  const has = (field) => shown.some(([, node]) => node[field] !== null);
  const error = (heading, field) => has(field) && [heading, ([, node]) => figure(node[field], 3)];
  const counted = (heading, pick) => [heading, ([, node]) => count(pick(node))];
  const links = ([name, node]) => {
    const others = Object.keys(node.links);
    return `${others.filter((other) => isUp(nodes, name, other)).length} of ${others.length}`;
  };
  fill("nodes", ...table([
    ["node", ([name]) => nodeLink(name), true],
    ["status", ([, node]) => badge(stateOf(node) === "quarantined" ? "quarantined" : node.status), true],
    error("mse", "mse"),
    error("alone", "mse_alone"),
    error("persistence", "mse_persistence"),
    counted("rows", (node) => node.rows),
    has("mse") && counted("quarantined", (node) => node.quarantined),
    counted("set aside", (node) => node.set_aside),
    counted("skipped", (node) => node.skipped + node.overflow),
    counted("steps", (node) => node.steps),
    counted("bytes sent", (node) => node.bytes_sent),
    counted("dropped", (node) => sum(Object.values(node.dropped))),
    ["links up", links],
    has("feed_state") && ["feed", ([, node]) => (node.feed_state ? badge(node.feed_state) : "")],
    has("row_age") && ["last row", ([, node]) => (node.row_age === null || !node.rows ? "" : `${duration(node.row_age)} ago`)],
  ], shown, ([, node]) => (isReporting(node) ? "" : "stale")));
}

function drawOverview(view, history, hasNewHistory) {
  const nodes = new Map(view.nodes);
  drawAlarms(view, history);
  drawGraph(view, nodes);
  if (hasNewHistory) drawCharts(view.result, history);
  drawTable(view.nodes, nodes);
}
