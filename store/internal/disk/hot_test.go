package disk

import (
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestAHotListMayBeCutAnywhere(t *testing.T) {
	all := []Hot{{Hash: 7}, {ID: wire.ChunkID{1, 15: 2}, Blocks: 5, Pool: 9}, {Hash: 1 << 63}}
	var list HotList
	var ends []int
	for _, h := range all {
		list = list.Add(h)
		ends = append(ends, len(list))
	}
	for cut := range len(list) + 1 {
		var got []Hot
		for h, rest, ok := list[:cut].Next(); ok; h, rest, ok = rest.Next() {
			got = append(got, h)
		}
		if whole, _ := slices.BinarySearch(ends, cut+1); !slices.Equal(got, all[:whole]) {
			t.Errorf("%d bytes give %v", cut, got)
		}
	}
}
