package peer

import (
	"maps"
	"slices"

	"github.com/dgryski/go-farm"
	"golang.org/x/crypto/cryptobyte"
)

// Pools has, by prefix, those settings of each pool that should be equal on all members.
//
//	repeated: str prefix, u64 hash, u8 replicas
type Pools map[string]PoolSettings

// PoolSettings is one entry of Pools.
type PoolSettings struct {
	Hash     uint64 // of those that are only compared
	Replicas int    // of its chunks
}

// Append encodes p.
func (p Pools) Append(b []byte) []byte {
	for _, prefix := range slices.Sorted(maps.Keys(p)) {
		b = append(AppendNumbers(appendStr(b, []byte(prefix)), p[prefix].Hash), uint8(p[prefix].Replicas))
	}
	return b
}

// Parse decodes p.
func (p *Pools) Parse(payload []byte) error {
	*p = Pools{}
	for s := cryptobyte.String(payload); !s.Empty(); {
		var prefix []byte
		var hash uint64
		var replicas uint8
		if !readStr(&s, &prefix) || !s.ReadUint64(&hash) || !s.ReadUint8(&replicas) {
			return malformed("Pools")
		}
		(*p)[string(prefix)] = PoolSettings{hash, int(replicas)}
	}
	return nil
}

// Hash returns what a member with these pools has in its traits. It is never 0.
func (p Pools) Hash() uint64 { return farm.Fingerprint64(p.Append(nil)) | 1 }

// Differences returns, in order, the prefixes that only one of p and other has, or
// that have other settings.
func (p Pools) Differences(other Pools) []string {
	all := slices.AppendSeq(slices.Collect(maps.Keys(p)), maps.Keys(other))
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(prefix string) bool {
		mine, here := p[prefix]
		theirs, there := other[prefix]
		return here && there && mine == theirs
	})
}
