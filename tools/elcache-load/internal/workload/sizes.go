package workload

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/elcache/elcache/tools/elcache-load/internal/content"
)

// The limits of a value's size. A shorter one could be neither checked nor new.
const (
	minSize = content.StampSize
	maxSize = 64 << 30
)

// Sizes gives each key one size for good, so that a reply of another is wrong.
type Sizes struct {
	list    []uint64
	between bool // list holds the two ends of a range
}

// Size returns the Sizes that give n bytes to every key.
func Size(n uint64) Sizes { return Sizes{list: []uint64{n}} }

// ParseSizes reads one size ("4MiB"), a list ("128,64KiB") or a range ("100-1KiB").
func ParseSizes(text string) (Sizes, error) {
	var s Sizes
	fields := strings.Split(text, ",")
	if low, high, ok := strings.Cut(text, "-"); ok && len(fields) == 1 {
		fields, s.between = []string{low, high}, true
	}
	for _, field := range fields {
		n, err := humanize.ParseBytes(strings.TrimSpace(field))
		if err != nil {
			return Sizes{}, fmt.Errorf("%q is not a size (4MiB), a list (128,64KiB) or a range (100-1KiB)", text)
		}
		s.list = append(s.list, n)
	}
	if s.between && s.list[0] > s.list[1] {
		return Sizes{}, fmt.Errorf("the range %q ends before it starts", text)
	}
	return s, s.validate()
}

func (s Sizes) validate() error {
	if len(s.list) == 0 || slices.Min(s.list) < minSize || slices.Max(s.list) > maxSize {
		return fmt.Errorf("value sizes must be from %d B to %s", minSize, humanize.IBytes(maxSize))
	}
	return nil
}

// Max returns the largest size.
func (s Sizes) Max() uint64 { return slices.Max(s.list) }

func (s Sizes) of(key uint32) uint64 {
	switch {
	case len(s.list) == 1:
		return s.list[0]
	case s.between:
		return s.list[0] + scale(content.Scramble(uint64(key)), s.list[1]-s.list[0]+1)
	}
	return s.list[int(key)%len(s.list)]
}

func (s Sizes) String() string {
	fields := make([]string, len(s.list))
	for i, n := range s.list {
		fields[i] = strconv.FormatUint(n, 10)
	}
	if s.between {
		return strings.Join(fields, "-")
	}
	return strings.Join(fields, ",")
}

// scale maps a random number to one below n, without a division.
func scale(random, n uint64) uint64 {
	hi, _ := bits.Mul64(random, n)
	return hi
}
