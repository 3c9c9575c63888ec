package compare

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
	"github.com/elcache/elcache/wire"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30

	smallSize = 128
	largeSize = 4 * mib
	// memory is what every server gets, unless the row is about memory.
	memory = 512 * mib
)

// row is one line of the report.
type row struct {
	name, work string
	measure    measurement
}

// measurement leaves its servers and connections for the bench to clear.
type measurement func(context.Context, *bench) (line, error)

// load is a workload with the connections that carry it.
type load struct {
	workload.Mix
	connections, depth int
}

func gets(size, keys uint64, connections, depth int) load {
	return load{workload.Mix{Sizes: workload.Size(size), Keys: keys, Distribution: workload.Uniform, Reads: 1}, connections, depth}
}

func smallGets() load { return gets(smallSize, 100_000, 8, 32) }
func largeGets() load { return gets(largeSize, 32, 4, 1) }

func (l load) puts() load {
	l.Reads = 0
	return l
}

func (l load) over(connections, depth int) load {
	l.connections, l.depth = connections, depth
	return l
}

func (l load) keys(first, n uint64) load {
	l.First, l.Keys = first, n
	return l
}

func allRows() []row {
	caches := []servers.Program{servers.Memcached, servers.Redis}
	everyone := []servers.Program{servers.Memcached, servers.Redis, servers.Nginx}
	nginx := []servers.Program{servers.Nginx}
	small, large := smallGets(), largeGets()
	get := againstPeers(small.over(32, 1), protocol.ELCA, caches, target{AtLeast: 1.15, P99NoWorse: true})
	get4M := againstPeers(large, protocol.ELCA, everyone, target{AtLeast: 1.1, CPUAtMost: 0.8})
	put4M := againstPeers(large.puts(), protocol.ELCA, caches, target{AtLeast: 0.8})
	// No row has more keys than nginx keeps files open.
	http4K := againstPeers(gets(4*kib, 500, 32, 1), protocol.HTTP, nginx, target{AtLeast: 1.1})
	http4M := againstPeers(large, protocol.HTTP, nginx, target{AtLeast: 1.1, CPUAtMost: 0.8})
	firstByte := coldRead{size: gib, span: wire.Range{Length: 1}, hangUp: true}
	// The range lies deep inside a chunk, so that reading up to it from the chunk's start shows.
	smallRange := coldRead{size: gib, span: wire.Range{Offset: gib/2 + 3*mib + 100*kib, Length: 4 * kib}}
	smallObject := coldRead{size: 100 * kib}
	return []row{
		{"get", "Get 128 B, 32 connections", get},
		{"get-pipelined", "Get 128 B, 8 x 32 deep", againstPeers(small, protocol.ELCA, caches, target{AtLeast: 2})},
		{"put-pipelined", "Put 128 B, 8 x 32 deep", againstPeers(small.puts(), protocol.ELCA, caches, target{AtLeast: 1.9})},
		{"get-64k", "Get 64 KiB, 16 connections", againstPeers(gets(64*kib, 2048, 16, 1), protocol.ELCA, caches, target{AtLeast: 1})},
		{"get-4m", "Get 4 MiB, 4 connections", get4M},
		{"put-4m", "Put 4 MiB of new content, 4 connections", put4M},
		{"http-4k", "HTTP GET 4 KiB, 32 connections", http4K},
		{"http-100k", "HTTP GET 100 KiB, 16 connections", againstPeers(gets(100*kib, 500, 16, 1), protocol.HTTP, nginx, target{AtLeast: 1.1})},
		{"http-1m", "HTTP GET 1 MiB, 8 connections", againstPeers(gets(mib, 128, 8, 1), protocol.HTTP, nginx, target{AtLeast: 1.1})},
		{"http-4m", "HTTP GET 4 MiB, 4 connections", http4M},
		{"s3-100k", "Signed S3 GET 100 KiB, 16 connections", signedAndPlain(gets(100*kib, 512, 16, 1), 1.25)},
		{"s3-4m", "Signed S3 GET 4 MiB, 4 connections", signedAndPlain(large, 1.05)},

		{"veth-get", "Get 128 B, 32 connections, across a veth pair", acrossVeth(get)},
		{"veth-get-4m", "Get 4 MiB, 4 connections, across a veth pair", acrossVeth(get4M)},
		{"veth-put-4m", "Put 4 MiB of new content, 4 connections, across a veth pair", acrossVeth(put4M)},
		{"veth-http-4k", "HTTP GET 4 KiB, 32 connections, across a veth pair", acrossVeth(http4K)},
		{"veth-http-4m", "HTTP GET 4 MiB, 4 connections, across a veth pair", acrossVeth(http4M)},

		{"memory", "Memory per entry, a million 128 B values", memoryPerEntry(caches)},
		{"memory-on-disk", "Memory per entry that is only on disk", memoryPerDiskEntry},
		{"restart", "Hits again after kill -9, a million entries", restart},
		{"disk-read", "Get 4 MiB from disk, data ten times the memory", diskRead},
		{"disk-read-4k", "Get 4 KiB from disk at random, 4 x 8 deep", diskRandom(4 * kib)},
		{"disk-read-100k", "Get 100 KiB from disk at random, 4 x 8 deep", diskRandom(100 * kib)},
		{"disk-write", "Put 4 MiB to disk, data ten times the memory", diskWrite},
		{"disk-put", "Put 128 B, 8 x 32 deep, disk tier on and off", diskOnAndOff(100_000)},
		{"disk-put-million", "Put 128 B, 8 x 32 deep, a million keys, disk tier on and off", diskOnAndOff(1_000_000)},
		{"beside-get", "Get 128 B p99 beside saturating 4 MiB Gets", beside(large, 0)},
		{"beside-put", "Get 128 B p99 beside saturating 4 MiB Puts", beside(large.puts(), 0)},
		{"beside-flush", "Get 128 B p99 beside saturating 4 MiB Puts to disk", beside(large.puts(), 2*gib)},
		{"client-4m", "Go client, Get 4 MiB, 4 goroutines", goClient(large, target{AtLeast: 0.9})},
		{"client-small", "Go client, Get 128 B, 256 goroutines", goClient(small, target{AtLeast: 0.5})},
		{"entries", "Get 128 B, 8 x 32 deep, 10 million entries and 1 million", entriesThroughput},
		{"entries-memory", "Memory per entry, 10 million entries and 1 million", entriesMemory},
		{"connections", "Get 128 B, 5,000 connections and 100", connectionsThroughput},
		{"connections-memory", "Memory per connection, 5,000 connections and 100", connectionsMemory},

		{"hop", "Median Get 128 B through a node that does not own it", inCluster(small.over(1, 1), notOwner, target{})},
		{"hop-pipelined", "Get 128 B, 8 x 32 deep, through a node that does not own it", inCluster(small, notOwner, target{AtLeast: 0.25})},
		{"replicate", "Put 128 B, 8 x 32 deep, to the first of two owners", inCluster(small.puts(), firstOwner, target{AtLeast: 0.25})},
		{"replicate-4m", "Put 4 MiB, 4 connections, to the first of two owners", inCluster(large.puts(), firstOwner, target{})},
		{"put-any", "Put 128 B, 8 x 32 deep, of any key through one node of three", inCluster(small.puts(), anyRole, target{AtLeast: 0.15})},
		{"put-stopped", "Put 128 B, 8 x 32 deep, of keys that a stopped member does not own", besideStopped(small.puts(), target{AtLeast: 0.9})},

		{"cold-get", "One GET of a cold 1 GiB from a distant origin", coldDownload(1)},
		{"cold-get-cluster", "One GET of a cold 1 GiB, through one node of three", coldDownload(3)},
		{"cold-first", "First byte of a cold 1 GiB from a distant origin", coldLatency(1, firstByte)},
		{"cold-first-cluster", "First byte of a cold 1 GiB, through one node of three", coldLatency(3, firstByte)},
		{"cold-range", "4 KiB of a cold 1 GiB from a distant origin", coldLatency(1, smallRange)},
		{"cold-range-cluster", "4 KiB of a cold 1 GiB, through one node of three", coldLatency(3, smallRange)},
		{"cold-small", "A cold 100 KiB object from a distant origin", coldLatency(1, smallObject)},
		{"cold-small-cluster", "A cold 100 KiB object, through one node of three", coldLatency(3, smallObject)},
	}
}

func describeRows() string {
	var lines []string
	for _, r := range allRows() {
		lines = append(lines, fmt.Sprintf("  %-20s%s", r.name, r.work))
	}
	return strings.Join(lines, "\n")
}

// selectRows returns the rows that match any pattern, in their usual order.
func selectRows(patterns []string) ([]row, error) {
	if len(patterns) == 0 {
		return nil, errors.New("--rows names no row")
	}
	matches := func(pattern string, r row) bool {
		matched, err := path.Match(pattern, r.name)
		return err == nil && matched
	}
	rows := allRows()
	for _, pattern := range patterns {
		if !slices.ContainsFunc(rows, func(r row) bool { return matches(pattern, r) }) {
			return nil, fmt.Errorf("--rows: %q matches none of these:\n%s", pattern, describeRows())
		}
	}
	return slices.DeleteFunc(rows, func(r row) bool {
		return !slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, r) })
	}), nil
}
