// Draws the charts that charts.py describes. Each line has `values`, `at` times, levels, heights, scan positions or ranks.

const BOX = { width: 620, height: 250, left: 64, right: 586, top: 10, bottom: 212 };
const HOUR = 3600e3;
// Each statistic's place in COLOURS, and in DASHES.
const ROLES = {
  "O−B": 0, "O−A": 1, "expected O−B": 7, "uncorrected O−B": 7, "background spread": 2, assumed: 7, diagnosed: 1,
  background: 0, analysis: 1, "background bias": 0, "analysis bias": 1, spread: 2,
};
const UPRIGHT = ["level", "height"];
const DASHES = { 0: "7 4", 2: "1.5 3", 7: "9 3 2 3" };

function drawChart(chart, runs, gaps) {
  const lines = chart.kind === "stack" ? stacked(chart.lines) : chart.lines;
  const [at, value] = [positionAxis(chart.kind, lines), valueAxis(chart, lines)];
  const upright = UPRIGHT.includes(chart.kind);
  const [x, y] = upright ? [value, at] : [at, value];
  const toX = linear(x, BOX.left, BOX.right);
  const toY = linear(y, BOX.bottom, BOX.top);
  const place = (a, v) => (upright ? [toX(v), toY(a)] : [toX(a), toY(v)]);

  const label = `${chart.title} (${chart.unit})`;
  const plot = svg("svg", { viewBox: `0 0 ${BOX.width} ${BOX.height}`, role: "img", "aria-label": label });
  plot.append(...axes(x, y, toX, toY));
  const key = html("div", { class: "key" });
  lines.forEach((line, n) => {
    const style = styleOf(chart, line, n, runs);
    plot.append(...SHAPES[chart.kind](line, place, style, at));
    const sample = svg("path", { d: "M0 5H24", ...style, "stroke-width": chart.kind === "stack" ? 10 : 2 });
    const name = runs.length > 1 && line.run !== null ? `${runs[line.run].name}: ${line.name}` : line.name;
    key.append(html("span", {}, svg("svg", {}, sample), name));
  });
  for (const hour of at.step ? gaps.filter((gap) => gap >= at.low && gap <= at.high) : []) {
    plot.append(svg("path", { d: `M${toX(hour)} ${BOX.bottom}l4 7h-8z`, fill: "#c0262d", class: "gap" }));
  }
  return html("figure", {}, html("figcaption", {}, html("b", {}, label)), plot, key);
}

/** Colour tells the statistics apart or, between runs, the runs; dashes then tell the statistics. */
function styleOf(chart, line, n, runs) {
  const style = { fill: "none", "stroke-width": 1.8, "stroke-linejoin": "round" };
  if (chart.kind === "stack") return { stroke: PLATFORM_COLOURS[line.colour] ?? COLOURS[n % COLOURS.length] };
  const role = ROLES[line.name];
  if (runs.length === 1 || line.run === null) return { ...style, stroke: COLOURS[role ?? 0], "stroke-dasharray": role === 7 ? "7 4" : "" };
  return { ...style, stroke: COLOURS[line.run], "stroke-dasharray": DASHES[role] ?? "" };
}

function stacked(lines) {
  let base = lines[0].values.map(() => 0);
  return lines.map((line) => {
    const below = base;
    base = below.map((sum, n) => sum + (line.values[n] ?? 0));
    return { ...line, below, values: base };
  });
}

const SHAPES = { time: curve, level: curve, height: curve, scan: curve, rank: steps, stack: bars };

/** Broken where a value is missing. Points are marked if they are few, or alone. */
function curve(line, place, style) {
  const known = (n) => (line.values[n] ?? null) !== null;
  const dots = [];
  const moves = line.values.map((value, n) => {
    if (!known(n)) return "";
    const [cx, cy] = place(line.at[n], value);
    if (line.values.length <= 40 || !(known(n - 1) || known(n + 1))) {
      const fill = style["stroke-dasharray"] ? "#fff" : style.stroke;
      dots.push(svg("circle", { cx, cy, r: 2.4, fill, stroke: style.stroke }, svg("title", {}, figure(value))));
    }
    return `${known(n - 1) ? "L" : "M"}${cx} ${cy}`;
  });
  return [svg("path", { d: moves.join(""), ...style }), ...dots];
}

function steps(line, place, style) {
  const half = 50 / line.at.length;
  const corners = line.at.flatMap((at, n) => [place(at - half, line.values[n]), place(at + half, line.values[n])]);
  const d = `M${[place(0, 0), ...corners, place(100, 0)].join("L")}`;
  return [svg("path", { d, ...style, fill: style.stroke, "fill-opacity": 0.12 })];
}

function bars(line, place, style, axis) {
  const half = axis.step * (line.at.length > 40 ? 0.5 : 0.4);
  const boxes = line.at.map((at, n) => {
    const [[left, bottom], [right, top]] = [place(at - half, line.below[n]), place(at + half, line.values[n])];
    return `M${left} ${bottom}H${right}V${top}H${left}z`;
  });
  return [svg("path", { d: boxes.join(""), fill: style.stroke })];
}

// An axis has a range from `low` to `high`, and `marks` of [value, label].

function valueAxis(chart, lines) {
  const datum = chart.kind === "rank" ? 1 : 0;
  const values = lines.flatMap((line) => line.values).filter((value) => value !== null);
  const marks = ticks(Math.min(0, ...values), Math.max(datum, ...values), 6);
  const title = UPRIGHT.includes(chart.kind) ? chart.unit : "";
  return { low: marks[0], high: marks.at(-1), datum, title, marks: marks.map((mark) => [mark, figure(mark)]) };
}

function positionAxis(kind, lines) {
  const all = [...new Set(lines.flatMap((line) => line.at))].sort((a, b) => a - b);
  if (kind === "rank") {
    const marks = [0, 25, 50, 75, 100].map((share) => [share, `${share}%`]);
    return { low: 0, high: 100, marks, title: "members below the observation" };
  }
  if (kind === "level") {
    const [low, high] = [all.at(-1) * 1.05, all[0] / 1.05];
    const levels = [1000, 700, 500, 300, 200, 100, 50, 30, 10].filter((level) => level < low && level > high);
    const marks = (all.length < 5 ? all : levels).map((level) => [level, `${level} hPa`]);
    return { low, high, marks, warp: Math.log };
  }
  if (kind === "height" || kind === "scan") {
    const [unit, title] = kind === "height" ? [" km", ""] : ["", "scan position"];
    const marks = ticks(0, all.at(-1), 6);
    return { low: 0, high: marks.at(-1), marks: marks.map((mark) => [mark, mark + unit]), title };
  }
  return timeAxis(all);
}

function timeAxis(hours) {
  const step = hours.length > 1 ? Math.min(...hours.slice(1).map((hour, n) => hour - hours[n])) : 6;
  const [low, high] = [hours[0] - step / 2, hours.at(-1) + step / 2];
  const date = (hour, parts) => new Date(hour * HOUR).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });
  const every = [6, 12, 24, 48, 96, 168, 336].find((length) => length >= step && (high - low) / length <= 7);
  let marks = [];
  for (let hour = hours[0]; hour <= high; hour += every ?? 24) {
    const day = new Date(hour * HOUR);
    const clock = every < 24 || day.getUTCHours() ? ` ${String(day.getUTCHours()).padStart(2, "0")}Z` : "";
    if (every) marks.push([hour, date(hour, { day: "numeric", month: "short" }) + clock]);
    else if (day.getUTCDate() === 1) marks.push([hour, date(hour, { month: "short", year: "numeric" })]);
  }
  marks = marks.filter((_, n) => n % Math.ceil(marks.length / 7) === 0);
  return { low, high, step, marks };
}

function linear(axis, from, to) {
  const warp = axis.warp ?? ((value) => value);
  const slope = (to - from) / (warp(axis.high) - warp(axis.low));
  return (value) => +(from + slope * (warp(value) - warp(axis.low))).toFixed(2);
}

function axes(x, y, toX, toY) {
  const rule = (d, isDatum) => svg("path", { d, class: isDatum ? "datum" : "grid" });
  return [
    ...x.marks.flatMap(([mark, label]) => [
      rule(`M${toX(mark)} ${BOX.top}V${BOX.bottom}`, mark === x.datum),
      text(toX(mark), BOX.bottom + 19, "middle", label),
    ]),
    ...y.marks.flatMap(([mark, label]) => [
      rule(`M${BOX.left} ${toY(mark)}H${BOX.right}`, mark === y.datum),
      text(BOX.left - 5, toY(mark) + 4, "end", label),
    ]),
    text((BOX.left + BOX.right) / 2, BOX.height - 3, "middle", x.title ?? ""),
  ];
}
