package replication

import (
	"fmt"
	"strings"
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
)

func prefixHint(prefix string, version uint64) peer.Hint {
	return peer.Hint{Hash: peer.PrefixHash([]byte(prefix)), Version: version}
}

func TestADeletedPrefixOutdatesOnlyItsOlderKeys(t *testing.T) {
	long := strings.Repeat("x", 300) // a hint has its length only modulo 256
	var deleted prefixVersions
	deleted.add(prefixHint("a/", 10))
	deleted.add(prefixHint("a/", 5))
	deleted.add(prefixHint(long, 10))
	for _, c := range []struct {
		key     string
		version uint64
		want    bool
	}{
		{"a/k", 10, true}, {"a/", 1, true}, {"a/k", 11, false}, {"a", 1, false}, {"b/k", 1, false},
		{long + "k", 1, true}, {long[:299], 1, false},
	} {
		if got := deleted.outdates([]byte(c.key), c.version); got != c.want {
			t.Errorf("%q at version %d: outdated is %v", c.key, c.version, got)
		}
	}
}

func TestRecentPrefixesKeepTheLastAndStayBounded(t *testing.T) {
	const count = 2*maxRecentPrefixes + 1
	var recent recentPrefixes
	for i := range count {
		recent.add(prefixHint(fmt.Sprint(i, "/"), 1))
	}
	if !recent.outdates(fmt.Append(nil, count-maxRecentPrefixes, "/k"), 1) {
		t.Error("a recent prefix is forgotten")
	}
	if recent.outdates([]byte("0/k"), 1) {
		t.Error("the oldest prefix is still kept")
	}
}
