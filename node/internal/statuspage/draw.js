// Formats numbers and builds elements. Strings only ever become text nodes.

const none = "–";
const digits = (n) => String(n >= 100 ? Math.round(n) : Number(n.toPrecision(n >= 1 ? 3 : 2)));
const known = (format) => (n) => (Number.isFinite(n) ? format(n) : none);

function scaled(base, units) {
  return known((n) => {
    let i = 0;
    for (; n >= 999.5 && i < units.length - 1; i++) n /= base;
    return digits(n) + units[i];
  });
}

const count = scaled(1000, ["", "k", "M", "G", "T"]);
const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
const byteRate = known((n) => bytes(n) + "/s");
const latency = known((ms) => scaled(1000, [" µs", " ms", " s"])(ms * 1000));
const percent = known((part) => Number((part * 100).toFixed(1)) + "%");
const counted = (n, one, many) => `${count(n)} ${n === 1 ? one : many}`;

function duration(seconds) {
  const s = Math.floor(seconds), m = Math.floor(s / 60), h = Math.floor(m / 60);
  if (h >= 24) return `${Math.floor(h / 24)} d ${h % 24} h`;
  if (h > 0) return `${h} h ${m % 60} min`;
  return m > 0 ? `${m} min` : `${s} s`;
}

function el(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children);
  return e;
}

function svg(tag, attributes, ...children) {
  const e = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, value);
  e.append(...children);
  return e;
}

// The policy forbids style attributes, but not properties.
function styled(e, style) {
  Object.assign(e.style, style);
  return e;
}

// Changes only the nodes that differ, so that a selection outlives a refresh.
function update(parent, children) {
  const old = [...parent.childNodes];
  children.forEach((child, i) => {
    if (typeof child === "string") child = new Text(child);
    if (!old[i]) parent.append(child);
    else if (old[i].cloneNode().isEqualNode(child.cloneNode())) update(old[i], [...child.childNodes]);
    else old[i].replaceWith(child);
  });
  old.slice(children.length).forEach((node) => node.remove());
}

const show = (id, ...children) => update(document.getElementById(id), children);
const colour = (i) => `var(--c${i % 6})`;
const swatch = (background) => styled(el("i", "swatch"), { background });
const quiet = (text) => el("span", "quiet", text);
const figure = (value, unit) => el("p", "figure", el("b", "", value), quiet(unit));
const bar = (part, background) => el("div", "bar", styled(el("i"), { width: Math.min(part, 1) * 100 + "%", background }));

// columns are [heading, class], and a row has a node or a string for each.
function table(columns, rows) {
  const cell = (content, i) => {
    const td = el("td", columns[i][1], content);
    td.dataset.heading = columns[i][0];
    return td;
  };
  return [
    el("thead", "", el("tr", "", ...columns.map(([heading, className]) => el("th", className, heading)))),
    el("tbody", "", ...rows.map((row) => el("tr", "", ...row.map(cell)))),
  ];
}

// Draws each [share, colour] as an arc of a circle.
function arcs(shares) {
  const total = shares.reduce((sum, [share]) => sum + share, 0);
  const circle = (stroke, attributes) => styled(svg("circle", { cx: 50, cy: 50, r: 43, pathLength: 1, ...attributes }), { stroke });
  if (total === 0) return [circle("var(--track)")];
  let at = 0;
  return shares.filter(([share]) => share > 0).map(([share, stroke]) => {
    const part = share / total, gap = part < 1 ? Math.min(0.01, part / 4) : 0;
    at += part;
    return circle(stroke, { "stroke-dasharray": `${part - gap} 1`, "stroke-dashoffset": part - at - gap / 2 });
  });
}

// Returns the least round number that is not below n.
function ceiling(n, base) {
  const unit = base ** Math.floor(Math.log(n) / Math.log(base));
  return unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, base].find((step) => step * unit >= n);
}

// Splits [x, y] points into runs at each unknown y.
function runs(points) {
  const all = [[]];
  for (const point of points) {
    if (Number.isFinite(point[1])) all.at(-1).push(point);
    else all.push([]);
  }
  return all.filter((run) => run.length > 0);
}

// Draws series of [x, y] points, both from 0 to 1, as lines over a fill.
function plot(series, fillOpacity, label) {
  const paths = series.flatMap(({ points, stroke }) => runs(points).flatMap((run) => {
    const line = run.map(([x, y]) => `${x.toFixed(4)},${(1 - y).toFixed(4)}`).join(" ");
    const area = svg("path", { d: `M${run[0][0]},1 ${line} V1 Z` });
    return [
      styled(area, { fill: stroke, fillOpacity }),
      styled(svg("path", { d: `M${line} h0` }), { stroke }),
    ];
  }));
  const grid = svg("path", { class: "grid", d: "M0,0 H1 M0,.5 H1 M0,1 H1" });
  return svg("svg", { class: "plot", viewBox: "0 0 1 1", preserveAspectRatio: "none", role: "img", "aria-label": label }, grid, ...paths);
}
