package replication

import (
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestFreshness(t *testing.T) {
	mine, others := ringWith(1, 2), ringWith(2, 3)
	in, out := placement{mine, mine}, placement{others, others}
	hinted := newLatestVersions(10)
	hinted.record(0, 11)
	fenced := func(p placement, f fence) View { return View{placement: p, fences: []*fence{&f}} }
	for name, c := range map[string]struct {
		View
		want  freshness
		cause Cause // if it is not current
	}{
		"owned":                   {View{placement: in}, current, 0},
		"handed off":              {View{placement: out}, unowned, CauseUnowned},
		"hinted":                  {View{placement: in, latest: hinted}, outdated, CauseOutdated},
		"hints lost":              {fenced(in, fence{kind: fenceAll, before: 10}), outdated, CauseHintsLost},
		"nobody heard":            {fenced(in, fence{kind: fenceAll, before: 10, provisional: true}), unverified, CauseUnheard},
		"written since the fence": {fenced(in, fence{kind: fenceAll, before: 9}), current, 0},
		"owned throughout":        {fenced(in, fence{kind: fenceUnowned, before: 10, placement: in}), current, 0},
		"owned again":             {fenced(in, fence{kind: fenceUnowned, before: 10, placement: out}), outdated, CauseUnowned},
		"still not owned":         {fenced(out, fence{kind: fenceUnowned, before: 10, placement: out}), unowned, CauseUnowned},
		"co-owner unheard":        {fenced(in, fence{kind: fenceCoOwner, before: 10, placement: in, coOwner: 2, provisional: true}), unverified, CauseUnheard},
		"another unheard":         {fenced(in, fence{kind: fenceCoOwner, before: 10, placement: in, coOwner: 3, provisional: true}), current, 0},
		"co-owner gone":           {fenced(in, fence{kind: fenceCoOwner, before: 10, placement: in, coOwner: 2}), outdated, CauseUnheard},
		"witnessed":               {fenced(in, fence{kind: fenceUnwitnessed, before: 10, placement: out, witnesses: []wire.NodeID{3}}), current, 0},
		"not witnessed":           {fenced(in, fence{kind: fenceUnwitnessed, before: 10, placement: out}), outdated, CauseUnheard},
	} {
		c.self.ID, c.replicas, c.peers = 1, 2, []*Peer{{}}
		if got, cause := c.freshness(0, 10); got != c.want || (got != current && cause != c.cause) {
			t.Errorf("%s: got %d for the cause %v, want %d for %v", name, got, cause, c.want, c.cause)
		}
	}
}
