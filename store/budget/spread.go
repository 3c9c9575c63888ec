package budget

import (
	"math"

	"github.com/elcache/elcache/wire"
)

// SpreadCapacity returns the size of the largest value that is expected to fit when its
// chunks are spread by their hashes over so many places, such as shards or nodes, each
// of which has room bytes and gets the given share of the chunks.
func SpreadCapacity(room int64, share float64, places int) int64 {
	if share >= 1 {
		return room
	}
	// A place gets a binomial number of chunks, and the fullest of k places is about
	// sqrt(2 ln k) deviations above the mean. So mean + margin*sqrt(mean) = room.
	margin := math.Sqrt(2 * math.Log(float64(places)) * (1 - share))
	root := (math.Sqrt(margin*margin+4*float64(room)/wire.ChunkSize) - margin) / 2
	return max(room, int64(min(root*root/share*wire.ChunkSize, wire.MaxValue)))
}
