
// A node's own page.

function drawAlarmLog(view, node) {
  const ending = ({ alarm, cleared }) => {
    if (cleared !== null) return [make("time", {}, clock(cleared)), make("small", {}, ` after ${duration(cleared - alarm.time)}`)];
    return isReporting(node) ? make("strong", {}, "still active") : make("em", {}, "active when last heard");
  };
  const lost = node.report_age === null ? "" : `it was last heard at ${clock(view.time - node.report_age)}`;
  fill("alarm-note", [view.alarms.length ? "past and present" : "none has been seen", lost].filter(Boolean).join("; "));
  fill("alarms", ...(view.alarms.length ? table([
    ["kind", ({ alarm }) => alarmBadge(alarm.kind), true],
    ["column", ({ alarm }) => alarm.column ?? "", true],
    ["raised", ({ alarm }) => since(alarm.time, view.time), true],
    ["cleared", ending, true],
    ["what", ({ alarm }) => alarm.message, true],
  ], view.alarms, ({ cleared }) => (cleared === null && isReporting(node) ? "" : "stale")) : []));
}

function drawOwnParameters({ result, estimate, local, blend }) {
  const named = (values) => (values ?? []).map((value, at) => [result.parameters[at], value]).filter(([name]) => name);
  const columns = [
    ["the network's", new Map(named(result.estimate))],
    ["its estimate", new Map(named(estimate))],
    ["its blend", new Map(Object.entries(blend ?? {}))],
    ["local", new Map(Object.entries(local ?? {}))],
  ].filter(([, values]) => values.size);
  const names = new Set(columns.flatMap(([, values]) => [...values.keys()]));
  fill("own-parameters", ...table([
    ["parameter", (name) => name, true],
    ...columns.map(([heading, values]) => [heading, (name) => figure(values.get(name), 6)]),
  ], [...names]));
}

function drawNode(name, view, history) {
  const nodes = new Map(view.nodes);
  const node = nodes.get(name);
  const back = make("a", { href: address({ node: null }) }, "all nodes");
  fill("heading", back, " / ", name, " ", node ? badge(stateOf(node)) : make("small", {}, "is not a node of this job"));
  document.querySelector("main").hidden = !node;
  if (!node) return;
  drawAlarmLog(view, node);
  fill("own-note", "mean square: ", ...legend(), "; its alarms are shaded");
  fill("own-errors", errorChart(history, history.nodes[0][1], view.alarms, 1160, 300));
  drawOwnParameters(view);
  drawTable([[name, node]], nodes);
}
