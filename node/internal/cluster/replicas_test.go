package cluster

import "testing"

// A change of owners has the whole store walked.
func TestUnchangedSettingsAreNoChangeOfOwners(t *testing.T) {
	c := &Cluster{opts: Options{Store: openStore(t), Replicas: 2}}
	c.replicas.init(&c.opts)
	before := c.replicas.inForce.Load()
	c.agreeOnReplicas(nil, nil)
	if c.replicas.inForce.Load() != before {
		t.Error("the numbers of replicas were replaced")
	}
}

func TestOnlyNewSettingsWakeWaitingPuts(t *testing.T) {
	var r poolReplicas
	r.setApplied([]uint64{1, 2})
	first := r.applied.Load()
	woken := func() bool {
		select {
		case <-first.replaced:
			return true
		default:
			return false
		}
	}
	r.setApplied([]uint64{2, 1, 2})
	if woken() {
		t.Error("the same settings in another order woke them")
	}
	r.setApplied([]uint64{1, 2, 3})
	if !woken() {
		t.Error("a new member's settings did not wake them")
	}
}
