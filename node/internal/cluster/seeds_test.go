package cluster

import (
	"os"
	"testing"
)

func TestOnlyAServicesNameIsWaitedFor(t *testing.T) {
	machine, err := os.Hostname()
	if err != nil {
		t.Fatal(err)
	}
	own := []string{"127.0.0.1:1", "[::1]:1", "LocalHost:1", machine + ":1"}
	if !seedsAreFinal(own, 0) {
		t.Error("the node waits for its own machine")
	}
	service := []string{"127.0.0.1:1", "elcache-peers:7890"}
	if seedsAreFinal(service, dnsSpreadTime-1) || !seedsAreFinal(service, dnsSpreadTime) {
		t.Error("the node does not wait for a service's name, or waits for ever")
	}
}
