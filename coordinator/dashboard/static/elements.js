// Elements, and the words and figures in them. Users' text only ever enters the page as text nodes.
"use strict";

const SVG = new Set(["svg", "g", "line", "circle", "rect", "text", "title", "polyline", "polygon", "svg:a"]);

function make(tag, attributes, ...children) {
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.replace("svg:", ""))
    : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

// Only what differs is changed, so that a redrawing takes no link from under a click or the focus.
function update(parent, children) {
  const old = [...parent.childNodes];
  for (const extra of old.slice(children.length)) extra.remove();
  children.forEach((child, at) => {
    const fresh = child instanceof Node ? child : document.createTextNode(child);
    const kept = old[at];
    if (!kept) parent.append(fresh);
    else if (kept.isEqualNode(fresh)) return;
    else if (fresh instanceof Element && kept.cloneNode().isEqualNode(fresh.cloneNode())) update(kept, [...fresh.childNodes]);
    else kept.replaceWith(fresh);
  });
}

const byId = (id) => document.getElementById(id);
const fill = (id, ...children) => update(byId(id), children);
const count = (number) => number.toLocaleString("en");
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const badge = (status, text = status) => make("span", { class: `badge ${status}` }, text);

// Each column is a heading, a function from an item to its cell, and whether it holds words.
function table(columns, items, classOf = () => "") {
  const shown = columns.filter(Boolean);
  const cell = (tag, isWords, content) => make(tag, isWords ? { class: "words" } : {}, ...[content].flat());
  return [
    make("thead", {}, make("tr", {}, ...shown.map(([heading, , isWords]) => cell("th", isWords, heading)))),
    make("tbody", {}, ...items.map((item) => make(
      "tr", { class: classOf(item) }, ...shown.map(([, content, isWords]) => cell("td", isWords, content(item))),
    ))),
  ];
}

// This page's address with some keys changed or taken out. The token stays.
function address(changes) {
  const query = new URLSearchParams(location.search);
  for (const [key, value] of Object.entries(changes)) {
    if (value === null) query.delete(key);
    else query.set(key, value);
  }
  return `?${query}`;
}

const nodeLink = (name) => make("a", { href: address({ node: name }) }, name);

function figure(number, digits = 4) {
  if (!Number.isFinite(number)) return "";
  const size = Math.abs(number);
  if (size && (size < 1e-3 || size >= 1e6)) return Number(number.toPrecision(digits)).toExponential();
  return String(Number(number.toPrecision(digits)));
}

function duration(seconds) {
  if (seconds < 120) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

const DAY = { day: "numeric", month: "short" };
const MINUTE = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const SECOND = { ...MINUTE, second: "2-digit" };
const clock = (time, form = { ...DAY, ...SECOND }) => new Date(1000 * time).toLocaleString("en-GB", form);
const since = (time, now) => [make("time", {}, clock(time)), make("small", {}, ` ${duration(now - time)} ago`)];

const isReporting = (node) => !["lost", "absent"].includes(node.status);
const alarmBadge = (kind) => badge(kind === "quarantine" ? "quarantined" : "alarm", kind.replaceAll("_", " "));

// A node whose sensor has failed still runs, and must not look healthy.
function stateOf(node) {
  if (!isReporting(node) || node.status === "failed") return node.status;
  if (node.alarms.some((alarm) => alarm.kind === "quarantine")) return "quarantined";
  const hasBadFeed = node.status === "running" && ["silent", "stuck"].includes(node.feed_state);
  return hasBadFeed ? node.feed_state : node.status;
}
