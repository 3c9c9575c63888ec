#!/usr/bin/env bash
# Records tools/elcached/default.pgo, the CPU profile that `go build` optimises
# elcached by. Run it again after a change to the hot paths.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
go build -pgo=off -trimpath -o "$work/" ./tools/elcached ./tools/elcache-load
trap 'kill $(jobs -p); wait; rm -rf "$work"' EXIT

# Node 0 is alone, and nodes 1 to 3 are a cluster.
start() {
  ELCACHE_NODE_PPROF=true "$work/elcached" --listen "127.0.0.1:1789$1" --http "127.0.0.1:1808$1" --dir "$work/cache$1" "${@:2}" 2>"$work/log$1" &
}
start 0 --disk 1GiB
for node in 1 2 3; do start $node --disk 0 --seeds 127.0.0.1:17891,127.0.0.1:17892; done
for node in 0 1 2 3; do
  curl -fs --retry 20 --retry-all-errors --retry-delay 1 -o /dev/null "http://127.0.0.1:1808$node/ready"
done

record() { curl -fsS -o "$work/$1.pprof" "http://127.0.0.1:1808$1/debug/pprof/profile?seconds=$2"; }
drive() { "$work/elcache-load" run --prefill --duration 3s "$@" >/dev/null; }
load() { drive --addr "127.0.0.1:1789$1" "${@:2}"; }

record 0 18 &
recordings=($!)
load 0 --keys 100000 --connections 8 --depth 32
load 0 --keys 100000 --connections 8 --depth 32 --reads 0
load 0 --keys 100000 --connections 32 --reads 0.9
load 0 --keys 1000 --size 64KiB --reads 0.9 --prefix medium/
load 0 --keys 32 --size 4MiB --reads 0.5 --connections 4 --prefix large/
drive --protocol http --addr 127.0.0.1:18080 --keys 1000 --size 4KiB --connections 32 --prefix web/

for node in 1 2; do
  record $node 8 &
  recordings+=($!)
done
load 1 --keys 100000 --connections 8 --depth 32
load 1 --keys 100000 --connections 8 --depth 32 --reads 0
wait "${recordings[@]}"
go tool pprof -proto "$work"/*.pprof >tools/elcached/default.pgo
