
// Charts on a clock axis. A point is a time, the least, mean and greatest, and whether it is of a start-up.

const TICKS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200]
  .concat([1, 2, 7, 14].map((days) => days * 86400));

// Round values that span low to high.
function marks(low, high, wanted, whole) {
  const rough = (high - low || Math.abs(low) / 100 || 1) / wanted;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max([1, 2, 5, 10].find((each) => each * power >= rough) * power, whole ? 1 : 0);
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length }, (_, at) => (first + at) * step);
}

// Round times of the browser's own zone, each with its label.
function ticks(start, end, wanted) {
  const step = TICKS.find((each) => each * wanted >= end - start) ?? TICKS.at(-1);
  const offset = (time) => 60 * new Date(1000 * time).getTimezoneOffset();
  const times = [];
  for (let local = Math.ceil((start - offset(start)) / step) * step; local + offset(end) <= end; local += step) {
    times.push([local + offset(local + offset(start)), local % 86400 ? (step < 60 ? SECOND : MINUTE) : DAY]);
  }
  return times.map(([time, form]) => [time, clock(time, form)]);
}

// A start-up's swing runs off the chart, once there is something else to set the scale by.
function extent(points) {
  const settled = points.filter((point) => !point[4]);
  const values = (settled.length > 1 ? settled : points).flatMap((point) => point.slice(1, 4)).filter(Number.isFinite);
  const low = Math.min(...values);
  return [low, Math.max(...values, low + Math.abs(low) * 1e-5)];
}

// No line is drawn across a time of which nothing is known.
function unbroken(points, step) {
  const runs = [];
  points.forEach((point, at) => {
    if (!at || point[0] - points[at - 1][0] > Math.max(1.5 * step, 2)) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

// `lines` has the points by their class. Each of `periods` is a start, an end, a class and a title.
function chart(history, lines, width, height, { logarithmic, periods = [], bare } = {}) {
  const scaled = (points) => (logarithmic
    ? points.filter((point) => point[3] > 0).map((point) => point.map((each, at) => (at % 4 ? Math.log10(each) : each)))
    : points);
  const drawn = Object.entries(lines).map(([name, points]) => [name, scaled(points)]);
  const all = drawn.flatMap(([, points]) => points);
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}` });
  if (!all.length) {
    if (!bare) svg.append(make("text", { x: 60, y: height / 2 }, "nothing to draw in this span"));
    return svg;
  }
  const [left, right, top, bottom] = bare ? [1, width - 1, 2, height - 2] : [58, width - 8, 6, height - 20];
  const [low, high] = extent(all);
  const levels = bare ? [low, Math.max(high, low + 1)] : marks(low, high, height / 45, logarithmic);
  const end = history.time;
  const start = Math.min(Math.max(Math.min(...all.map((point) => point[0])), end - history.span), end - history.step);
  const within = (share) => Math.min(Math.max(share, 0), 1);
  const x = (time) => (left + (right - left) * within((time - start) / (end - start))).toFixed(1);
  const y = (value) => (top + (bottom - top) * within((levels.at(-1) - value) / (levels.at(-1) - levels[0]))).toFixed(1);
  for (const [from, to, name, title] of periods.filter((period) => period[1] >= start)) {
    const box = { x: x(from), y: top, width: Math.max(x(to) - x(from), 2), height: bottom - top };
    svg.append(make("rect", { class: `period ${name}`, ...box }, make("title", {}, title)));
  }
  for (const level of bare ? [] : levels) {
    const label = logarithmic ? figure(10 ** level) : figure(level, 7);
    svg.append(
      make("line", { class: "grid", x1: left, x2: right, y1: y(level), y2: y(level) }),
      make("text", { class: "level", x: left - 4, y: y(level), dy: 4 }, label),
    );
  }
  for (const [time, label] of bare ? [] : ticks(start, end, (right - left) / 75)) {
    svg.append(make("line", { class: "grid", x1: x(time), x2: x(time), y1: top, y2: bottom + 3 }));
    if (x(time) < width - 26) svg.append(make("text", { class: "tick", x: x(time), y: height - 4 }, label));
  }
  for (const [name, points] of drawn) {
    for (const run of unbroken(points, history.step)) {
      const path = (column) => run.map((point) => `${x(point[0] + history.step / 2)},${y(point[column])}`);
      svg.append(
        make("polygon", { class: `band ${name}`, points: [...path(1), ...path(3).reverse()].join(" ") }),
        make("polyline", { class: `trace ${name}`, points: [path(2)[0], ...path(2)].join(" ") }),
      );
    }
  }
  return svg;
}

// A node's two errors, over the periods of its alarms.
function errorChart(history, errors, entries, width, height, bare) {
  const periods = entries.map(({ alarm, cleared }) => (
    [alarm.time, cleared ?? history.time, alarm.kind === "quarantine" ? "quarantined" : "alarm", alarm.message]
  ));
  return chart(history, { alone: errors.mse_alone, shared: errors.mse }, width, height, { logarithmic: true, periods, bare });
}
