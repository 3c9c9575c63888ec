package replication

import (
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

func ringWith(ids ...wire.NodeID) *memberRing {
	var members []ringMember
	for _, id := range ids {
		members = append(members, ringMember{id, evenWeight})
	}
	return (&Machine{cfg: Config{VirtualNodes: 8}}).ringOf(members)
}

// hintsUpTo returns hints of version 10 for the hashes below count.
func hintsUpTo(count uint64) (n peer.Hints) {
	for hash := range count {
		n.List = append(n.List, peer.Hint{Hash: hash, Version: 10})
	}
	return n
}

func TestLatestVersionsOutdateOlderVersions(t *testing.T) {
	l := newLatestVersions(10)
	l.record(1, 20)
	l.read(hintsUpTo(2))
	for _, c := range []struct {
		hash, version uint64
		want          bool
	}{{0, 9, true}, {0, 10, false}, {1, 10, true}, {1, 20, false}, {2, 1, false}} {
		if l.outdates(c.hash, c.version) != c.want {
			t.Errorf("%+v does not hold", c)
		}
	}
}

func TestLatestVersionsProveOnlyIfComplete(t *testing.T) {
	for name, spoil := range map[string]func(*latestVersions){
		"lost hints":          func(l *latestVersions) { l.read(peer.Hints{Lost: true}) },
		"too many hints":      func(l *latestVersions) { l.read(hintsUpTo(16)) },
		"too many of its own": func(l *latestVersions) { l.begin(hintsUpTo(6)) },
		"too many writes":     func(l *latestVersions) { l.read(hintsUpTo(10)); l.record(99, 1) },
		"a member gone":       (*latestVersions).markIncomplete,
		"a newer write":       func(l *latestVersions) { l.record(0, 11) },
		"a time as no owner":  func(l *latestVersions) { l.ringChanged(ringWith(2, 3)) },
	} {
		l := newLatestVersions(10)
		l.ringChanged(ringWith(1, 2))
		if !l.read(hintsUpTo(1)) || !l.provesNewest(1, 2, 0, 10, nil) || l.provesNewest(1, 2, 0, 9, nil) || l.provesNewest(1, 2, 5, 10, nil) {
			t.Fatal("it must prove the hinted version to be the newest, and no other")
		}
		spoil(l)
		if l.provesNewest(1, 2, 0, 10, nil) {
			t.Errorf("it still proves a version after %s", name)
		}
	}
}

func TestLatestVersionsSayWhenHintsDoNotFit(t *testing.T) {
	if !newLatestVersions(10).read(hintsUpTo(15)) || newLatestVersions(10).read(hintsUpTo(16)) {
		t.Error("it must take half as many again as its limit, and no more")
	}
}

func TestClosedLatestVersionsSayNothing(t *testing.T) {
	var l *latestVersions
	l.record(1, 2)
	l.markIncomplete()
	l.ringChanged(ringWith(1))
	if l.outdates(1, 1) || l.provesNewest(1, 1, 1, 2, nil) {
		t.Error("it knows of a write")
	}
}
