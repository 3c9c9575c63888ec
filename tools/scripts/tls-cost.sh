#!/usr/bin/env bash
# Usage: tools/scripts/tls-cost.sh [DURATION]
#
# Measures what TLS on ELCA costs. It drives one node that takes both kinds of connection with
# the Go client, in plain and with TLS by turns. It needs openssl, and the port 17890.
set -euo pipefail
cd "$(dirname "$0")/../.."

duration=${1:-5s}
address=127.0.0.1:17890
dir=$(mktemp -d)
node=
trap '[[ -z $node ]] || { kill "$node"; wait "$node"; }; rm -rf "$dir"' EXIT

go build -o "$dir/" ./tools/elcached ./tools/elcache-cli ./tools/elcache-load
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=node \
	-addext subjectAltName=IP:127.0.0.1 -keyout "$dir/key.pem" -out "$dir/cert.pem" 2>"$dir/log" || { cat "$dir/log" >&2; exit 1; }
ELCACHE_NODE_ELCA_TLS=optional ELCACHE_NODE_TLS_CERT=$dir/cert.pem ELCACHE_NODE_TLS_KEY=$dir/key.pem ELCACHE_NODE_LOG_LEVEL=warn \
	"$dir/elcached" --listen $address --http "" --dir "$dir/cache" --disk 0 --memory 1GiB &
node=$!
until "$dir/elcache-cli" --addr $address nodes >/dev/null 2>&1; do
	kill -0 "$node"
	sleep 0.1
done

measure() {
	local name=$1 ca
	shift
	for ca in "" "$dir/cert.pem"; do
		printf '%-28s %-6s' "$name" "${ca:+TLS}"
		"$dir/elcache-load" run --protocol client --addr $address --tls-ca "$ca" --prefill --duration "$duration" "$@" |
			awk '/^throughput|^latency/ { $1 = ""; printf "%s ", $0 } END { print "" }'
	done
}
measure "128 B reads, one at a time" --size 128 --connections 1 --depth 1
measure "128 B reads, 64 at a time" --size 128 --connections 2 --depth 32
measure "4 MiB reads" --size 4MiB --keys 32 --connections 4
measure "4 MiB writes" --size 4MiB --keys 32 --connections 4 --reads 0
