package policy

import (
	"math/bits"

	"github.com/elcache/elcache/store/internal/arena"
)

// A word of the history is a bucket of three slots, the newest in the low bits:
//
//	11 bits of the hash, never 0 | 10 bits of the time of the last use
const (
	timeBits  = 10
	timeMask  = 1<<timeBits - 1
	slotBits  = 21
	slotMask  = 1<<slotBits - 1
	wordSlots = 3

	// A large history takes at most 3.5 bytes for each entry of the cache. One
	// that fits in a block may reach back much further.
	wordsPer16Entries = 7
	blockWords        = arena.BlockSize / 8
	maxWordsPerEntry  = 4
)

// history remembers when evicted entries were last used. It forgets the older
// ones, and mistakes about one unknown hash in 700 for a known one.
type history struct {
	words *arena.Vector[uint64]
}

func (h history) locate(hash uint64) (word *uint64, tag uint64) {
	mixed := mix(hash)
	i, _ := bits.Mul64(mixed, uint64(h.words.Len()))
	return h.words.At(int(i)), max(mixed&(slotMask>>timeBits), 1)
}

// add remembers a hash, in a cache that now has so many entries.
func (h history) add(hash uint64, used uint16, entries int) {
	h.fit(entries)
	word, tag := h.locate(hash)
	*word = (*word<<slotBits | tag<<timeBits | uint64(used&timeMask)) & (1<<(wordSlots*slotBits) - 1)
}

// take returns how long ago a hash was used, and forgets it.
func (h history) take(hash uint64, now uint16) (age int, known bool) {
	if h.words.Len() == 0 {
		return 0, false
	}
	word, tag := h.locate(hash)
	for shift := 0; shift < wordSlots*slotBits; shift += slotBits {
		if slot := *word >> shift & slotMask; slot>>timeBits == tag {
			*word = *word&(1<<shift-1) | *word>>(shift+slotBits)<<shift
			return int((now - uint16(slot)) & timeMask), true
		}
	}
	return 0, false
}

// clear frees the history, and reports whether there was any.
func (h history) clear() bool {
	had := h.words.Len() > 0
	h.words.Clear()
	return had
}

// fit resizes the history once it is far from the right size. A hash keeps its
// relative place, so many are still found afterwards.
func (h history) fit(entries int) {
	have := h.words.Len()
	most := max(entries*wordsPer16Entries/16, min(entries*maxWordsPerEntry, blockWords), 16)
	if most*2/3 <= have && have <= most {
		return
	}
	want := most - most/16
	for i := 0; i < want && want < have; i++ {
		*h.words.At(i) = *h.words.At((2*i + 1) * have / (2 * want))
	}
	for h.words.Len() > want {
		h.words.Pop()
	}
	for h.words.Len() < want {
		h.words.Push(0)
	}
	for i := want - 1; i >= 0 && want > have; i-- {
		*h.words.At(i) = *h.words.At((2*i + 1) * have / (2 * want))
	}
}

// mix spreads hashes that are alike in some bits, as those of one shard are.
func mix(hash uint64) uint64 {
	hi, lo := bits.Mul64(hash, 0x9E3779B97F4A7C15)
	hi, lo = bits.Mul64(hi^lo, 0xD6E8FEB86659FD93)
	return hi ^ lo
}
