package store

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestAValueOfTheCapacityFits(t *testing.T) {
	t.Parallel()
	for name, o := range map[string]Options{
		"memory": {Memory: 24 << 20},
		"disk":   {Memory: 16 << 20, Disk: 32 << 20, Dir: t.TempDir(), Write: wire.WriteThrough},
	} {
		t.Run(name, func(t *testing.T) {
			s, err := Open(o)
			if err != nil {
				t.Fatal(err)
			}
			key, size := []byte("k"), max(o.Memory, o.Disk)
			capacity := s.Pool(key).Capacity(wire.WriteDefault)
			if capacity < size*3/4 || capacity >= size {
				t.Errorf("the capacity is %d of %d bytes", capacity, size)
			}
			value := make([]byte, capacity)
			if _, err := io.ReadFull(rand.NewChaCha8([32]byte{}), value); err != nil {
				t.Fatal(err)
			}
			_, err = s.Put(t.Context(), key, bytes.NewReader(value), PutOptions{})
			if err := errors.Join(err, s.Close()); err != nil {
				t.Errorf("a put of %d bytes: %v", capacity, err)
			}
		})
	}
}
