#!/usr/bin/env bash
# Usage: cluster.sh ELCACHED [FLAG...]
#
# Runs three nodes on loopback until it is interrupted or all have ended, then
# removes their directories. They take three ports each from ELCA_PORT and HTTP_PORT.
set -euo pipefail

elcached=${1:?usage: cluster.sh ELCACHED [FLAG...]}
shift
elca=${ELCA_PORT:-7890} http=${HTTP_PORT:-8080}
seeds=127.0.0.1:$elca,127.0.0.1:$((elca + 1)),127.0.0.1:$((elca + 2))
# /tmp is often memory, which a disk tier would fill.
home=$(mktemp -d "${TMPDIR:-/var/tmp}/elcache-cluster.XXXXXX")

stop() {
	trap '' INT TERM HUP
	for pid in $(jobs -p); do
		kill "$pid" 2>/dev/null || true # it has ended already
	done
	wait
	rm -rf "$home"
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

# In a process group of its own a node misses the terminal's signal. It would take
# a second one as an order to skip its clean stop.
set -m
for i in 0 1 2; do
	"$elcached" --listen "127.0.0.1:$((elca + i))" --http "127.0.0.1:$((http + i))" --seeds "$seeds" \
		--dir "$home/$i" --memory 256MiB --disk 2GiB "$@" </dev/null &
	echo "process $!: ELCA on 127.0.0.1:$((elca + i)), status page at http://127.0.0.1:$((http + i))/"
done
set +m
echo "Ctrl-C stops all three and removes $home"
wait
echo "every node has ended" >&2
exit 1
