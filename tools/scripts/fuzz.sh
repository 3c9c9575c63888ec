#!/usr/bin/env bash
# Usage: fuzz.sh [TIME [PACKAGES]]
#
# Runs each fuzz target for TIME, and names those that failed at the end.
set -euo pipefail
cd "$(dirname "$0")/../.."

time=${1:-2m} packages=${2:-./...}
listing=$(go test -list '^Fuzz' "$packages") || {
	echo "$listing" >&2
	exit 1
}
# A package's line follows those of its targets.
targets=$(awk '/^Fuzz/ { names[n++] = $1 } /^ok/ { for (i = 0; i < n; i++) print $2, names[i]; n = 0 }' <<<"$listing")
if [[ -z $targets ]]; then
	echo "no fuzz target in $packages" >&2
	exit 1
fi

trap 'exit 130' INT # go test takes an interrupt for the end of one target
failed=""
while read -r package target; do
	echo "== $package $target"
	go test "$package" -run '^$' -fuzz "^$target\$" -fuzztime "$time" -fuzzminimizetime 5x </dev/null || failed+=$'\n'"  $package $target"
done <<<"$targets"
if [[ -n $failed ]]; then
	echo "failed:$failed" >&2
	exit 1
fi
