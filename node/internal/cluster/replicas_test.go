package cluster

import (
	"testing"

	"github.com/elcache/elcache/store"
)

// A change of owners has the whole store walked.
func TestUnchangedSettingsAreNoChangeOfOwners(t *testing.T) {
	s, err := store.Open(store.Options{Memory: 16 << 20})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	c := &Cluster{opts: Options{Store: s, Replicas: 2}}
	c.replicas.init(&c.opts)
	before := c.replicas.inForce.Load()
	c.agreeOnReplicas(nil, nil)
	if c.replicas.inForce.Load() != before {
		t.Error("the numbers of replicas were replaced")
	}
}
