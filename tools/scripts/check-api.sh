#!/usr/bin/env bash
# Fails if an exported Go name of the latest release is gone, or has changed so that a
# program which uses it would not compile. It needs the release's commit in the clone.
set -euo pipefail
cd "$(dirname "$0")/../.."

release=fa881a4
module=$(go list -m)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

GOBIN=$work go install golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
mkdir "$work/release"
git archive "$release" | tar -x -C "$work/release"
(cd "$work/release" && "$work/apidiff" -m -w "$work/api" "$module")

"$work/apidiff" -m -incompatible "$work/api" "$module" >"$work/report" 2>"$work/log" || {
  cat "$work/log" >&2
  exit 1
}
if [[ -s $work/report ]]; then
  echo "Programs written against $release would break:" >&2
  cat "$work/report" >&2
  exit 1
fi
