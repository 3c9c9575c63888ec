set positional-arguments

# List the recipes
default:
    @"{{ just_executable() }}" --list --unsorted

# Build the three programs into bin/
build:
    go build -o bin/ ./tools/...

# Run one node, with any flags of elcached
run *flags:
    go run ./tools/elcached "$@"

# Run the tests
test *flags:
    go test ./... "$@"

# Run the tests under the race detector
race *flags:
    go test -race ./... "$@"

# Run the linter, whose first build takes minutes
lint:
    go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0 run

# Run three local nodes until Ctrl-C, with any flags of elcached
cluster *flags: build
    exec tools/scripts/cluster.sh bin/elcached "$@"

# Compare with memcached, Redis and nginx
bench *flags: build
    bin/elcache-load compare "$@"

# Record the CPU profile that elcached is optimised by
profile:
    tools/scripts/profile.sh

# Run this many schedules of the cluster's simulator, from a first seed
simulate schedules="5000" from="1":
    go test ./node/internal/simulator -run Schedules -count 1 -timeout 0 -v -schedules "$1" -from "$2"

# Upgrade a released cluster one node at a time, under load
check-upgrade:
    ELCACHE_LONG=1 go test ./tools/internal/e2e -run TestClusterUpgrade -count 1 -timeout 1h -v

# Look for stale reads while real processes are killed, paused and drained
check-cluster:
    ELCACHE_LONG=1 go test ./tools/internal/e2e -run TestClusterChecker -count 1 -timeout 2h -v

# Look for leaks and wrong bytes under a mixed load, for 10 minutes or ELCACHE_SOAK
soak:
    ELCACHE_LONG=1 go test ./tools/internal/e2e -run TestSoak -count 1 -timeout 2h -v

# Run every test at full size, one at a time
long:
    ELCACHE_LONG=1 go test ./... -p 1 -parallel 1 -count 1 -timeout 6h

# Run every fuzz target for this long
fuzz time="2m" packages="./...":
    tools/scripts/fuzz.sh "$1" "$2"

# Build static archives and their checksums into dist/
dist *version:
    tools/scripts/dist.sh dist "$@"
