package replication

import (
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// However full the table is, it never says with certainty that it has not seen a write
// that it has, to an attempt that could repeat it.
func TestWriteIDsNeverDenyAWrite(t *testing.T) {
	table, rng := writeIDs{limit: 64}, rand.New(rand.NewPCG(1, 1))
	var added []wire.WriteID
	for i := range uint64(2000) {
		id := wire.WriteID{Nonce: 1 + i, Clock: 1 + i + rng.Uint64N(30), Retry: rng.IntN(10) == 0}
		table.add(id, peer.Written{Version: 1 + i})
		added = append(added, id)
		for _, earlier := range added[max(len(added)-200, 0):] {
			earlier.Retry = !earlier.Retry // a retry follows a first attempt, and may overtake it
			if r := table.find(earlier); r.Certain && r.Version != earlier.Nonce {
				t.Fatalf("after %d writes, %+v is recalled as %+v", len(added), earlier, r)
			}
		}
	}
	if r := table.find(wire.WriteID{Nonce: 1 << 40, Clock: 3000, Retry: true}); !r.Certain || r.Version != 0 {
		t.Errorf("a new write is recalled as %+v", r)
	}
	if r := table.find(wire.WriteID{Nonce: 1, Clock: 1, Retry: true}); r.Certain {
		t.Errorf("the oldest write is recalled as %+v", r)
	}
}

func TestAFullTableStillTakesFirstAttempts(t *testing.T) {
	table := writeIDs{limit: 4}
	for nonce := range uint64(100) {
		table.add(wire.WriteID{Nonce: 1 + nonce, Clock: 50}, peer.Written{Version: 1, Size: 3, Existed: true})
	}
	if !table.find(wire.WriteID{Nonce: 200, Clock: 10}).Certain {
		t.Error("a first attempt with an old clock is refused, though no retry was ever applied")
	}
	if r := table.find(wire.WriteID{Nonce: 100, Clock: 50, Retry: true}); r.Written != (peer.Written{Version: 1, Size: 3, Existed: true}) {
		t.Errorf("the last write is recalled as %+v", r)
	}
}
