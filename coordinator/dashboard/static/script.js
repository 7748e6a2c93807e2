
// Asks the coordinator, and draws what it says. Each answer is whole, so a restart changes nothing.

const NODE = new URLSearchParams(location.search).get("node");
// Seconds between askings for the history: one bucket's worth, but no more than this.
const LONGEST_WAIT = 10;
let past = null;
// The parameters and the nodes with alarms when the history was asked for, which decide its series.
let charted = null;

function showStatus(status, text = status) {
  byId("status").className = `badge ${status}`;
  fill("status", text);
}

function spanName(span) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([each]) => span >= each);
  return `${span / size} ${unit}`;
}

function draw(view, hasNewHistory) {
  const { result } = view;
  const rows = sum(view.nodes.map(([, node]) => node.rows));
  showStatus(result.status);
  fill("summary", `${result.learner}, ${count(view.nodes.length)} nodes, ${count(rows)} rows`);
  fill("spans", ...past.spans.map((span) => (
    make("a", { href: address({ span }), "aria-current": span === past.span }, spanName(span))
  )));
  // A warning that only repeats an alarm is not shown twice.
  const said = new Set(view.nodes.flatMap(([, node]) => node.alarms.map((alarm) => alarm.message)));
  const remarks = [result.reason, ...result.warnings].filter((each) => each && !said.has(each));
  fill("remarks", ...remarks.map((each) => make("li", {}, each)));
  if (NODE === null) drawOverview(view, past, hasNewHistory);
  else drawNode(NODE, view, past);
}

async function ask(route) {
  const response = await fetch(route + location.search, { signal: AbortSignal.timeout(10000) });
  return response.json();
}

async function poll() {
  let view = null;
  let isDue = false;
  try {
    const answer = await ask("view");
    const alarmed = answer.nodes.filter(([, node]) => node.alarms.length).map(([name]) => name);
    const toChart = JSON.stringify([answer.result.parameters, alarmed]);
    isDue = !past || toChart !== charted || Math.abs(answer.time - past.time) >= Math.min(past.step, LONGEST_WAIT);
    if (isDue) past = await ask("history");
    charted = toChart;
    view = answer;
  } catch {
    past = null;
    showStatus("lost", "no answer from the coordinator");
  }
  setTimeout(poll, 500);
  document.body.classList.toggle("unanswered", !view);
  if (view) draw(view, isDue);
}

for (const other of document.querySelectorAll(NODE === null ? ".of-node" : ".of-network")) other.remove();
poll();
