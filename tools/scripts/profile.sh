#!/usr/bin/env bash
# Records tools/elcached/default.pgo, the CPU profile that `go build` optimises
# elcached by. Run it again after a change to the hot paths.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
go build -pgo=off -trimpath -o "$work/" ./tools/elcached ./tools/elcache-load
elca=127.0.0.1:17890 http=127.0.0.1:18080
ELCACHE_NODE_PPROF=true "$work/elcached" --listen $elca --http $http --dir "$work/cache" --disk 1GiB &
node=$!
trap 'kill $node; wait $node; rm -rf "$work"' EXIT
curl -fsS --retry 20 --retry-connrefused --retry-delay 1 -o /dev/null http://$http/ready

load() { "$work/elcache-load" run --addr $elca --prefill --duration 3s "$@" >/dev/null; }
curl -fsS -o "$work/profile" "http://$http/debug/pprof/profile?seconds=15" &
recording=$!
load --keys 100000 --connections 8 --depth 32
load --keys 100000 --connections 8 --depth 32 --reads 0
load --keys 100000 --connections 32 --reads 0.9
load --keys 1000 --size 64KiB --reads 0.9 --prefix medium/
load --keys 32 --size 4MiB --reads 0.5 --connections 4 --prefix large/
wait $recording
cp "$work/profile" tools/elcached/default.pgo
