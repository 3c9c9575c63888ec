package replication

import (
	"encoding/json"
	"testing"

	"github.com/elcache/elcache/wire"
)

func FuzzIdentity(f *testing.F) {
	f.Add([]byte(`{"format":1,"id":7,"clock":9,"members":[{"id":8,"address":"b:1","weight":500,"failed":3,"was_gone":3}],` +
		`"provisional":[{"kind":3,"before":5,"target":[7,8],"target_weights":[1000,500],"co_owner":8}]}`))
	f.Add([]byte(`{"format":1,"id":1,"fences":[{"kind":2},{"kind":3}],"members":[{"id":1},{"id":0}]}`))
	f.Add([]byte(`{"format":1,"id":1,"fences":[{"kind":4}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		saved, err := decodeIdentity(data)
		if err != nil {
			return
		}
		encoded, err := json.Marshal(saved)
		if again, failure := decodeIdentity(encoded); err != nil || failure != nil || again.ID != saved.ID {
			t.Fatalf("%s does not survive its own encoding: %v, %v", encoded, err, failure)
		}
		// What is accepted must be fit to gossip.
		view := wire.Cluster{Replicas: 1, VirtualNodes: 1}
		for _, m := range saved.Members[:min(len(saved.Members), wire.MaxMembers)] {
			view.Members = append(view.Members, wire.Member{ID: m.ID, Address: m.Address})
		}
		if err := view.Parse(view.Append(nil)); err != nil {
			t.Fatalf("%s is accepted, but the others would refuse it: %v", data, err)
		}
	})
}
