#!/usr/bin/env bash
# Usage: dist.sh DIR [VERSION]
#
# Writes an archive of static programs for each of PLATFORMS into DIR, and their
# checksums as SHA256SUMS. The version is git's description of the tree unless given.
set -euo pipefail

mkdir -p "${1:?usage: dist.sh DIR [VERSION]}"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/../.."
version=${2:-$(git describe --tags --always --dirty 2>/dev/null || echo devel)}
if [[ ! $version =~ ^[A-Za-z0-9._+-]+$ ]]; then
	echo "the version \"$version\" is to be part of a file name: use letters, digits and . _ + -" >&2
	exit 1
fi
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# Unpacked by root, the files must not belong to the builder's user ID.
owner=(--uid 0 --gid 0)
if [[ $(tar --version) == *GNU* ]]; then
	owner=(--owner 0 --group 0)
fi

archives=()
for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}; do
	name=elcache-$version-${platform/\//-}
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} go build -trimpath -o "$stage/$name/" \
		-ldflags "-s -w -X github.com/elcache/elcache/tools/internal/version.release=$version" \
		./tools/elcached ./tools/elcache-cli ./tools/elcache-load
	mkdir "$stage/$name/tools"
	cp -R README.md elcache.toml docs "$stage/$name/"
	cp -R tools/deploy "$stage/$name/tools/"
	COPYFILE_DISABLE=1 tar -czf "$out/$name.tar.gz" --numeric-owner "${owner[@]}" -C "$stage" "$name"
	archives+=("$name.tar.gz")
done

cd "$out"
if command -v sha256sum >/dev/null; then
	sha256sum "${archives[@]}"
else
	shasum -a 256 "${archives[@]}"
fi | tee SHA256SUMS
