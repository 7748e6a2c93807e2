// Users' text only ever enters the page as text nodes.
"use strict";

const SVG = new Set(["svg", "line", "circle", "text", "title", "polyline", "polygon"]);
const KEPT = 600;
let life = null;
let history = [];

function make(tag, attributes, ...children) {
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

const byId = (id) => document.getElementById(id);
const fill = (id, ...children) => byId(id).replaceChildren(...children);
const count = (number) => number.toLocaleString("en");
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const badge = (status, text = status) => make("span", { class: `badge ${status}` }, text);

function figure(number, digits = 4) {
  const size = Math.abs(number);
  if (size && (size < 1e-3 || size >= 1e6)) return Number(number.toPrecision(digits)).toExponential();
  return String(Number(number.toPrecision(digits)));
}

function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// A node whose sensor has failed still runs, and must not look healthy.
const hasBadFeed = (node) => node.status === "running" && ["silent", "stuck"].includes(node.feed_state);
const stateOf = (node) => (hasBadFeed(node) ? node.feed_state : node.status);

// Round values that span low to high.
function marks(low, high, wanted, whole) {
  const rough = (high - low || Math.abs(low) / 100 || 1) / wanted;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max([1, 2, 5, 10].find((each) => each * power >= rough) * power, whole ? 1 : 0);
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length }, (_, at) => (first + at) * step);
}

// Each row is a time, then the least, the median and the greatest.
function chart(rows, width, height, logarithmic) {
  if (logarithmic) {
    rows = rows.filter((row) => row[1] > 0).map(([at, ...rest]) => [at, ...rest.map(Math.log10)]);
  }
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}` });
  if (!rows.length) {
    svg.append(make("text", { x: 60, y: height / 2 }, "nothing to draw yet"));
    return svg;
  }
  const low = Math.min(...rows.map((row) => row[1]));
  const high = Math.max(...rows.map((row) => row[3]), low + Math.abs(low) * 1e-5);
  const levels = marks(low, high, height / 45, logarithmic);
  const [start, end] = [rows[0][0], rows.at(-1)[0]];
  const x = (at) => 58 + ((width - 66) * (at - start)) / (end - start || 1);
  const y = (at) => 6 + ((height - 26) * (levels.at(-1) - at)) / (levels.at(-1) - levels[0]);
  for (const level of levels) {
    const label = logarithmic ? figure(10 ** level) : figure(level, 7);
    svg.append(
      make("line", { class: "grid", x1: 58, x2: width - 8, y1: y(level), y2: y(level) }),
      make("text", { x: 54, y: y(level) + 4, "text-anchor": "end" }, label),
    );
  }
  const points = (column) => rows.map((row) => `${x(row[0])},${y(row[column])}`);
  svg.append(
    make("polygon", { class: "band", points: [...points(1), ...points(3).reverse()].join(" ") }),
    make("polyline", { class: "trace", points: [points(2)[0], ...points(2)].join(" ") }),
    make("text", { x: 58, y: height - 4 }, `${start.toFixed(0)} s`),
    make("text", { x: width - 8, y: height - 4, "text-anchor": "end" }, `${end.toFixed(0)} s`),
  );
  return svg;
}

function series(pick) {
  return history.filter(pick).map((point) => [point.seconds, ...pick(point)]);
}

function isUp(nodes, name, other) {
  const node = nodes.get(name);
  return node.status !== "lost" && node.links[other] === "up";
}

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
  const circles = view.nodes.map(([name, node]) => {
    const [cx, cy] = places.get(name);
    return make("circle", { class: stateOf(node), cx, cy, r: radius }, make("title", {}, `${name}: ${stateOf(node)}`));
  });
  // In a crowd, only those in trouble are named.
  const named = view.nodes.filter(([, node]) => nodes.size <= 20 || hasBadFeed(node) || ["lost", "absent", "failed"].includes(node.status));
  const labels = named.map(([name]) => {
    const [x, y] = places.get(name);
    return make("text", { x, y: y + radius + 13 }, name.length > 16 ? `${name.slice(0, 15)}…` : name);
  });
  fill("graph", ...links, ...circles, ...labels);
  const statuses = view.nodes.map(([, node]) => stateOf(node));
  const tally = [...new Set(statuses)].map((each) => badge(each, `${statuses.filter((one) => one === each).length} ${each}`));
  const down = links.filter((link) => link.classList.contains("down")).length;
  fill("key", ...tally, `${links.length - down} of ${links.length} links up`);
}

function drawCharts(result) {
  const hasErrors = history.some((point) => point.mse);
  const apart = series((point) => point.disagreement && Array(3).fill(point.disagreement));
  fill("disagreement", chart(apart, 560, hasErrors ? 220 : 460, true));
  byId("errors").hidden = !hasErrors;
  fill("mse", chart(series((point) => point.mse), 560, 220, true));
  const shown = result.parameters.slice(0, history.at(-1)?.parameters.length ?? 0);
  const rest = result.parameters.length > shown.length && shown.length ? `; the first ${shown.length}` : "";
  fill("parameter-note", `median node, and range${rest}`);
  fill("parameters", ...shown.map((name, at) => make(
    "figure", {},
    make("figcaption", {}, name, make("small", {}, ` ${figure(history.at(-1).parameters[at][1], 6)}`)),
    chart(series((point) => point.parameters[at]), 280, 110, false),
  )));
}

function drawTable(view, nodes) {
  const has = (field) => view.nodes.some(([, node]) => node[field] !== null);
  const errors = [...(has("mse") ? ["mse", "mse_alone"] : []), ...(has("mse_persistence") ? ["mse_persistence"] : [])];
  for (const heading of document.querySelectorAll("th.error")) heading.hidden = !has("mse");
  document.querySelector("th.forecast").hidden = !has("mse_persistence");
  fill("nodes", ...view.nodes.map(([name, node]) => {
    const others = Object.keys(node.links);
    const cells = [
      name,
      badge(node.status),
      ...[node.rows, node.skipped + node.overflow, node.steps, node.bytes_sent].map(count),
      count(sum(Object.values(node.dropped))),
      `${others.filter((other) => isUp(nodes, name, other)).length} of ${others.length}`,
      count(node.set_aside),
      node.feed_state ? badge(node.feed_state) : "",
      node.row_age === null || !node.rows ? "" : `${duration(node.row_age)} ago`,
      ...errors.map((field) => (node[field] === null ? "" : figure(node[field], 3))),
    ];
    return make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
  }));
}

function showStatus(status, text = status) {
  byId("status").className = `badge ${status}`;
  fill("status", text);
}

function draw(view) {
  const { result } = view;
  const nodes = new Map(view.nodes);
  const rows = sum(view.nodes.map(([, node]) => node.rows));
  showStatus(result.status);
  fill("summary", `${result.learner}, ${count(nodes.size)} nodes, ${count(rows)} rows`);
  fill("remarks", ...[result.reason, ...result.warnings].filter(Boolean).map((each) => make("li", {}, each)));
  drawGraph(view, nodes);
  drawCharts(result);
  drawTable(view, nodes);
}

async function poll() {
  const query = new URLSearchParams(location.search);
  query.set("since", history.at(-1)?.number ?? 0);
  try {
    const view = await (await fetch(`view?${query}`, { signal: AbortSignal.timeout(10000) })).json();
    // A restarted coordinator numbers its history afresh.
    history = life === null || life === view.life ? [...history, ...view.history].slice(-KEPT) : [];
    life = view.life;
    draw(view);
  } catch {
    showStatus("lost", "no answer from the coordinator");
  }
  setTimeout(poll, 500);
}

poll();
