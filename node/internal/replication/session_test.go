package replication

import (
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

func TestANewStreamSupersedesOnlyItsNodesLastOne(t *testing.T) {
	m := &Machine{sessions: sessions{latest: map[wire.NodeID]*Session{}}}
	open := func(id uint64) *Session {
		s := m.NewSession()
		if err := s.open(peer.Numbers(id)); err != nil {
			t.Fatal(err)
		}
		return s
	}
	first, other, second := open(1), open(2), open(1)
	if !first.Superseded() || other.Superseded() || second.Superseded() {
		t.Fatal("the first stream of node 1 must be superseded, and no other")
	}
	first.Close()
	open(1)
	if !second.Superseded() {
		t.Error("closing an old stream has kept its successor from being superseded")
	}
	if other.open(peer.Numbers(2)) == nil || m.NewSession().open(peer.Numbers(0)) == nil {
		t.Error("a stream can be opened twice, or without an ID")
	}
}
