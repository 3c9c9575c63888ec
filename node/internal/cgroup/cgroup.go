// Package cgroup keeps the memory tier within the memory limits of the process's control group (v1
// or v2) and of the groups above it. Limit gives the default for memory.size, and Watch shrinks the
// tier while a group is short of memory. Where there are no control groups, as on macOS, there is
// no limit.
package cgroup

import (
	"io/fs"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
)

// Unlimited is the limit, and the spare memory, where no group has a limit.
const Unlimited = math.MaxInt64

// version names the files and fields of one version of control groups.
type version struct {
	mount       string
	limits      []string
	usage       string
	reclaimable []string // fields of memory.stat
}

func v1() version {
	return version{"sys/fs/cgroup/memory", []string{"memory.limit_in_bytes"}, "memory.usage_in_bytes", []string{"total_active_file", "total_inactive_file"}}
}

func v2() version {
	return version{"sys/fs/cgroup", []string{"memory.max", "memory.high"}, "memory.current", []string{"active_file", "inactive_file", "slab_reclaimable"}}
}

// group is one control group's directory.
type group struct {
	version
	root fs.FS
	dir  string
}

// Groups is the process's group and those above it, innermost first.
type Groups []group

// Find returns the groups that the file system at root shows. Missing directories
// are normal: a container often has its own group mounted as the topmost.
func Find(root fs.FS) (groups Groups) {
	list, err := fs.ReadFile(root, "proc/self/cgroup")
	if err != nil {
		return nil
	}
	for line := range strings.Lines(string(list)) {
		var v version
		parts := strings.SplitN(strings.TrimSpace(line), ":", 3) // ID, controllers, group
		switch {
		case len(parts) < 3:
			continue
		case parts[1] == "":
			v = v2()
		case slices.Contains(strings.Split(parts[1], ","), "memory"):
			v = v1()
		default:
			continue
		}
		for dir := path.Clean("/" + parts[2]); ; dir = path.Dir(dir) {
			groups = append(groups, group{v, root, path.Join(v.mount, dir)})
			if dir == "/" {
				break
			}
		}
	}
	return groups
}

// read returns the text of a file, or none if the group lacks it.
func (g *group) read(file string) string {
	text, err := fs.ReadFile(g.root, path.Join(g.dir, file))
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(text))
}

// number parses a limit or a count of bytes. It returns false for "no limit", which v2 writes as
// "max" and v1 as a number close to 2^63.
func number(text string) (int64, bool) {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	return n, err == nil && n >= 0 && n < 1<<62
}

func (g *group) limit() int64 {
	limit := int64(Unlimited)
	for _, file := range g.limits {
		if n, ok := number(g.read(file)); ok && n > 0 {
			limit = min(limit, n)
		}
	}
	return limit
}

// Limit returns the tightest limit.
func (gs Groups) Limit() int64 {
	limit := int64(Unlimited)
	for _, g := range gs {
		limit = min(limit, g.limit())
	}
	return limit
}

// Usage is kept a margin below each limit: 1/marginShare of the limit, and at least minMargin.
// That leaves room for growth between two readings, and for the page cache.
const (
	marginShare = 20
	minMargin   = 8 << 20
)

// Spare returns by how many bytes the memory usage may grow before it comes within the margin of
// some group's limit. A negative result is by how much it must shrink. Memory that the kernel can
// reclaim, such as the page cache, does not count as used.
func (gs Groups) Spare() int64 {
	spare := int64(Unlimited)
	for _, g := range gs {
		limit := g.limit()
		if limit == Unlimited {
			continue
		}
		if used, ok := number(g.read(g.usage)); ok {
			spare = min(spare, limit-max(limit/marginShare, minMargin)-max(used-g.reclaimableBytes(), 0))
		}
	}
	return spare
}

func (g *group) reclaimableBytes() (sum int64) {
	for line := range strings.Lines(g.read("memory.stat")) {
		field, value, _ := strings.Cut(line, " ")
		if n, ok := number(value); ok && slices.Contains(g.reclaimable, field) {
			sum += n
		}
	}
	return sum
}

// stalledPercent is the share of time spent waiting for memory that counts as pressure.
const stalledPercent = 10

// Stalled reports memory pressure: in the last ten seconds, all tasks of the innermost group were
// waiting for memory at once for stalledPercent of the time or more. This also shows a shortage
// that no limit explains, as when the whole machine is short.
func (gs Groups) Stalled() bool {
	for _, g := range gs {
		if _, rest, found := strings.Cut(g.read("memory.pressure"), "full avg10="); found {
			field, _, _ := strings.Cut(rest, " ")
			percent, err := strconv.ParseFloat(field, 64)
			return err == nil && percent >= stalledPercent
		}
	}
	return false
}
