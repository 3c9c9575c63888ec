// Shows /top, which is about the whole cluster.

const hotRows = 6;
const causes = [
  ["absent", "Never put, expired or evicted"],
  ["outdated", "The copy had missed a later write"],
  ["hints_lost", "The copy may have missed a write"],
  ["unowned", "The key had moved to other nodes"],
  ["unheard", "A member that may know more was down"],
  ["chunk_unheard", "A chunk's owner did not answer"],
];

function showTop({ nodes, answered, totals: t, keys, prefixes }) {
  const total = (title, value, unit, detail) => el("div", "", el("h3", "", title), figure(value, unit), el("small", "", detail));
  const reads = t.cached_reads + t.origin_reads + t.misses;
  show("totals",
    el("h2", "", "Whole cluster", answered < nodes ? el("small", "warn", `only ${answered} of ${nodes} nodes answered`) : ""),
    el("div", "figures",
      total("Traffic", count(t.requests_per_second), "requests/s", `${byteRate(t.bytes_read_per_second)} read · ${byteRate(t.bytes_written_per_second)} written`),
      total("Served from the cache", percent(t.cached_reads / reads), "", `of ${counted(reads, "read", "reads")} since the nodes started`),
      total("From origins", byteRate(t.origin_bytes_per_second), "", `${bytes(t.origin_bytes)} so far, in ${counted(t.origin_requests, "request", "requests")}`),
      total("Saved at origins", bytes(t.saved_bytes), "", `of ${bytes(t.origin_pool_bytes)} read from their pools`)));
  for (const [id, heading, list] of [["keys", "Key", keys], ["prefixes", "Prefix", prefixes]]) {
    const rows = list.slice(0, hotRows).map((hot) => [el("span", "name", hot.name), count(hot.per_second)]);
    show(id, ...table([[heading], ["Requests/s", "number"]], rows.length > 0 ? rows : [[quiet("None stands out"), ""]]));
  }
  show("misses", ...table([["Cause"], ["So far", "number"]], causes.map(([cause, text]) => [text, count(t.misses_by_cause[cause])])));
}
