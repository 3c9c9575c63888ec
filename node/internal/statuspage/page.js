// Polls the node, and shows what it says.

const pollMillis = 1000, timeoutMillis = 4000, chartMillis = 300000;
const tiers = ["memory", "disk", "peer", "origin"];
const [memoryColour, diskColour] = [colour(0), colour(1)];

// This keeps a proxy's prefix, and drops a password, which fetch would refuse.
const base = location.origin + location.pathname.replace(/\/?$/, "/");

// Each series names a field of what rates returns. An axis reaches at least to
// least, and one with a floor is logarithmic.
const charts = [
  {
    title: "Requests", headline: "requests", unit: "per second", format: count, least: 10,
    series: [["Reads", "reads", colour(0)], ["Writes", "writes", colour(3)], ["Errors", "errors", "var(--bad)"]],
  },
  {
    title: "Throughput", headline: "moved", unit: "", format: byteRate, least: 1024, base: 1024,
    series: [["Read", "read", colour(0)], ["Written", "written", colour(3)]],
  },
  {
    title: "Latency", headline: "read50", unit: "median read", format: latency, least: 0.1, floor: 0.001,
    series: [["Read, median", "read50", colour(0)], ["Read, p99", "read99", colour(2)], ["Write, p99", "write99", colour(3)]],
  },
  {
    title: "Hit ratio", headline: "hits", unit: "of reads", format: percent, least: 1, stacked: true,
    series: [...tiers.map((tier, i) => [tier[0].toUpperCase() + tier.slice(1), tier, colour(i)]), ["Miss", "misses", "var(--none)"]],
  },
];

// The counters count a read from an origin as a hit. The hit ratio on this page does not.
const cached = (traffic) => traffic.hits - traffic.hits_by_tier.origin;

// Estimates a quantile of the requests between two readings of a histogram.
function quantile(q, before, after) {
  const counts = after.counts.map((n, i) => n - before.counts[i]), rank = q * counts.at(-1);
  if (rank === 0) return NaN;
  const i = counts.findIndex((n) => n >= rank);
  const low = after.bounds[i - 1] ?? 0, high = after.bounds[i] ?? low, below = counts[i - 1] ?? 0;
  return low + ((high - low) * (rank - below)) / (counts[i] - below);
}

// Returns what happened between two readings of /stats, by the node's own clock.
function rates(before, after) {
  const seconds = after.node.uptime_seconds - before.node.uptime_seconds;
  const rate = (pick) => (pick(after) - pick(before)) / seconds;
  const reads = rate((s) => s.hits + s.misses), writes = rate((s) => s.puts + s.deletes);
  const read = rate((s) => s.bytes_read), written = rate((s) => s.bytes_written);
  return {
    reads, writes, requests: reads + writes, read, written, moved: read + written,
    errors: rate((s) => Object.values(s.errors).reduce((sum, n) => sum + n, 0)),
    read50: quantile(0.5, before.get_latency_ms, after.get_latency_ms),
    read99: quantile(0.99, before.get_latency_ms, after.get_latency_ms),
    write99: quantile(0.99, before.put_latency_ms, after.put_latency_ms),
    hits: rate(cached) / reads,
    misses: rate((s) => s.misses) / reads,
    ...Object.fromEntries(tiers.map((tier) => [tier, rate((s) => s.hits_by_tier[tier]) / reads])),
  };
}

// Returns the samples of the minutes before the given /stats, which was read at the given time.
async function earlier(stats, at) {
  const lines = (await (await ask("history")).text()).split("\n").filter(Boolean);
  const readings = lines.map((line) => JSON.parse(line)).filter((past) => past.uptime_seconds < stats.node.uptime_seconds).map((past) => ({
    ...past, node: past, errors: [past.errors],
    get_latency_ms: { bounds: stats.get_latency_ms.bounds, counts: past.get_counts },
    put_latency_ms: { bounds: stats.put_latency_ms.bounds, counts: past.put_counts },
  }));
  return readings.slice(1).map((after, i) => ({ ...rates(readings[i], after), at: at - 1000 * (stats.node.uptime_seconds - after.uptime_seconds) }));
}

function chart({ title, headline, unit, format, least, floor, base = 1000, stacked, series }, samples) {
  const now = samples.at(-1), fields = series.map(([, field]) => field);
  const height = (sample, i) => fields.slice(stacked ? 0 : i, i + 1).reduce((sum, field) => sum + sample[field], 0);
  const top = ceiling(Math.max(least, ...samples.flatMap((s) => fields.map((field) => s[field] || 0))), base);
  const scale = floor ? (n) => Math.log(Math.max(n / floor, 1)) / Math.log(top / floor) : (n) => n / top;
  const lines = series.map(([, , stroke], i) => ({
    stroke, points: samples.map((s) => [1 - (now.at - s.at) / chartMillis, scale(height(s, i))]),
  })).filter((_, i) => samples.some((s) => s[fields[i]] > 0));
  const legend = series.map(([name, field, stroke]) => el("p", "", swatch(stroke), quiet(name), el("b", "", format(now[field]))));
  return el("section", "",
    el("h2", "", title),
    figure(format(now[headline]), unit),
    el("p", "axis", el("span", "", format(top)), el("span", "", floor ? "log scale" : "")),
    plot(lines.reverse(), stacked ? 1 : floor ? 0 : 0.1, `${title} in the last 5 minutes`),
    el("p", "axis", el("span", "", "5 min ago"), el("span", "", "now")),
    el("div", stacked ? "legend many" : "legend", ...legend));
}

function space(used, size, background, otherwise) {
  return size > 0 ? el("div", "", bytes(used), quiet(" of " + bytes(size)), bar(used / size, background)) : quiet(otherwise);
}

function showCluster({ name, replicas, nodes }) {
  const members = nodes.toSorted((a, b) => a.address.localeCompare(b.address, "en", { numeric: true }));
  const tone = { active: "good", failed: "bad" };
  // A failed member's last report no longer holds.
  const live = members.filter((m) => m.state !== "failed"), repair = live.reduce((sum, m) => sum + m.pending_repair, 0);
  show("cluster", name);
  show("cluster-summary", counted(replicas, "replica", "replicas"), " · ",
    repair > 0 ? el("span", "warn", counted(repair, "entry waits", "entries wait") + " for repair") : "no repair pending");
  show("active", `${members.filter((m) => m.state === "active").length} of ${members.length}`);
  show("ring", ...arcs(members.map((m, i) => [m.share, colour(i)])));
  show("members", ...table(
    [["Member"], ["State"], ["Memory", "space"], ["Disk", "space"], ["Share of keys", "number"], ["To repair", "number"]],
    members.map((m, i) => [
      el("span", "", swatch(m.share > 0 ? colour(i) : "var(--none)"), el("span", "name", m.address), m.self ? el("small", "", "this node") : ""),
      el("span", "badge " + (tone[m.state] ?? "warn"), m.state),
      ...(live.includes(m) ? [
        space(m.memory_used_bytes, m.memory_size_bytes, memoryColour, none), space(m.disk_used_bytes, m.disk_size_bytes, diskColour, "off"),
        percent(m.share), count(m.pending_repair),
      ] : [none, none, percent(m.share), none]),
    ])));
}

function showStorage({ memory, disk, pools }) {
  const tier = (title, { used_bytes: used, size_bytes: size, entries, evictions }, background, detail) => el("div", "",
    el("h3", "", title),
    ...(size > 0 ? [
      figure(bytes(used), "of " + bytes(size)), bar(used / size, background),
      el("small", "", [counted(entries, "entry", "entries"), count(evictions) + " evicted", detail].join(" · ")),
    ] : [figure("Off", "a restart starts cold")]));
  show("tiers",
    tier("Memory", memory, memoryColour, bytes(memory.dirty_bytes) + " waiting for the disk"),
    tier("Disk", disk, diskColour, counted(disk.errors, "error", "errors")));
  const name = (p) => (p.prefix === "" ? quiet(pools.length > 1 ? "All other keys" : "All keys") : el("span", "name", p.prefix));
  show("pools", ...table(
    [["Pool"], ["Memory", "space"], ["Disk", "space"], ["Reads", "number"], ["Hit ratio", "number"], ["Puts", "number"]],
    [...pools.slice(1), pools[0]].map((p) => [
      el("span", "", name(p), p.origin ? el("small", "", "has an origin") : ""),
      space(p.memory.used_bytes, p.memory.size_bytes, memoryColour, "shared"),
      space(p.disk.used_bytes, p.disk.size_bytes, diskColour, disk.size_bytes > 0 ? "shared" : "off"),
      count(p.hits + p.misses), percent(cached(p) / (p.hits + p.misses)), count(p.puts),
    ])));
}

// Each notice is [tone, status, headline, detail], and the first sets the status.
function showNotices(notices, address) {
  const [tone, status] = notices[0] ?? ["good", "Ready"];
  document.title = [notices.length > 0 && status, address, "ElCache"].filter(Boolean).join(" · ");
  document.getElementById("status").className = "badge " + tone;
  show("status", status);
  show("notices", ...notices.map(([tone, , headline, detail]) => el("p", "notice " + tone, el("b", "", headline), detail)));
}

function noticesFor({ node, disk }, { nodes }) {
  const failed = nodes.filter((m) => m.state === "failed").length;
  return [
    disk.degraded && ["warn", "Degraded", "The disk is degraded, and memory keeps serving.", disk.degraded],
    !node.ready && ["warn", "Not ready", "This node is not ready.", "It is still joining its cluster, is leaving it, or is stopping."],
    failed > 0 && ["warn", "Member down", counted(failed, "member has", "members have") + " failed.", "The others share the keys meanwhile."],
  ].filter(Boolean);
}

function showNode(stats, cluster) {
  const { node } = stats;
  show("address", node.address);
  show("about", [
    "ElCache " + node.version, "node " + node.id, "up " + duration(node.uptime_seconds), counted(stats.connections.open, "connection", "connections"),
    counted(node.shards, "shard", "shards"), node.cpu,
  ].filter(Boolean).join(" · "));
  showCluster(cluster);
  showStorage(stats);
  showNotices(noticesFor(stats, cluster), node.address);
}

async function ask(path) {
  const response = await fetch(base + path, { signal: AbortSignal.timeout(timeoutMillis) });
  if (!response.ok) throw Object.assign(new Error(`The answer to /${path} was HTTP ${response.status}.`), { status: response.status });
  return response;
}

const read = async (path) => (await ask(path)).json();

// The node waits for the other members, so the rest of the page must not wait for this.
let askingTop = false;
async function refreshTop() {
  if (askingTop) return;
  askingTop = true;
  const activity = document.getElementById("activity");
  try {
    showTop(await read("top"));
    activity.hidden = false;
  } catch {
    activity.hidden = true; // the poll of /stats says what is wrong
  }
  askingTop = false;
}

async function watch() {
  const main = document.querySelector("main");
  let samples = [], previous, lastAnswer;
  for (const link of document.querySelectorAll("nav a")) link.href = base + link.textContent;
  for (;;) {
    let sample = {}; // an empty one leaves a gap
    try {
      const [stats, cluster] = await Promise.all([read("stats"), read("cluster")]);
      // Counters start again with the process, and a load balancer may change the node.
      if (previous?.node.id === stats.node.id && previous.node.uptime_seconds < stats.node.uptime_seconds) sample = rates(previous, stats);
      if (!lastAnswer) {
        samples = await earlier(stats, performance.now());
        sample = samples.at(-1) ?? sample;
      }
      refreshTop();
      showNode(stats, cluster);
      [previous, lastAnswer] = [stats, { at: new Date(), address: stats.node.address }];
      main.hidden = false;
    } catch (error) {
      previous = undefined;
      if (error.status === 401) { // asking again would prompt every second
        main.className = "stale";
        return showNotices([["bad", "Signed out", "The node refuses the token.", "Reload the page, and give the token as the password."]], lastAnswer?.address);
      }
      const cause = error.status ? error.message + " " : "", since = lastAnswer ? `The figures below are from ${lastAnswer.at.toLocaleTimeString()}. ` : "";
      showNotices([["bad", "No answer", "The node is not answering.", `${cause}${since}Still trying.`]], lastAnswer?.address);
    }
    main.className = previous ? "" : "stale";
    const at = performance.now();
    samples = [...samples.filter((s) => at - s.at <= chartMillis), { ...sample, at }];
    show("charts", ...charts.map((c) => chart(c, samples)));
    await new Promise((wake) => setTimeout(wake, pollMillis));
  }
}

watch();
