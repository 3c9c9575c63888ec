package recordlog

import (
	"bytes"
	"errors"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
)

const testSalt salt = 42

func encodeRecord(pos int64, hash uint64, key, descriptor []byte) []byte {
	sum := summary{hash: hash, size: keyOffset + len(key) + len(descriptor)}
	record := appendBody(appendHeader(nil, sum), 7, key, [][]byte{descriptor})
	sealBody(record)
	testSalt.sealHeader(record, pos)
	return record
}

func TestRecordIsValidOnlyInItsPlace(t *testing.T) {
	record := encodeRecord(100, 1, []byte("key"), []byte("descriptor"))
	_, here := testSalt.parseHeader(record, 100)
	_, elsewhere := testSalt.parseHeader(record, 101)
	_, otherLog := (testSalt + 1).parseHeader(record, 100)
	if !here || elsewhere || otherLog {
		t.Errorf("valid here %v, elsewhere %v, in another log %v", here, elsewhere, otherLog)
	}
}

func TestEntryKeepsItsPlaceWhenPositionsWrap(t *testing.T) {
	for _, pos := range []int64{0, 1<<positionBits - 1, 1 << positionBits, 5<<positionBits + 9} {
		for _, size := range []int{headerSize, exactSizes - 1, exactSizes, exactSizes + 1, maxRecord} {
			e := entry{place: place(pos, size, tombstoneDeferred)}
			if got := e.pos(pos + 1<<40); got != pos || e.size() < size || e.size() >= size+sizeUnit || e.state() != tombstoneDeferred {
				t.Errorf("%d, %d came back as %d, %d, %d", pos, size, got, e.size(), e.state())
			}
		}
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(encodeRecord(0, 1, []byte("key"), []byte("descriptor")))
	f.Fuzz(func(t *testing.T, data []byte) {
		testSalt.parseHeader(data, 0)
		if b, ok := parseBody(data); ok {
			if again := appendBody(nil, b.version, b.key, [][]byte{b.descriptor}); !bytes.Equal(again, data[headerSize:]) {
				t.Errorf("%x came back as %x", data[headerSize:], again)
			}
		}
	})
}

func FuzzHead(f *testing.F) {
	f.Add(head{serial: 1, salt: testSalt, floor: 2, synced: 3}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, copies := parseHead(data); copies > 0 {
			if again, _ := parseHead(h.encode()); again != h || h.floor < 0 || h.floor > h.synced {
				t.Errorf("%+v came back as %+v", h, again)
			}
		}
	})
}

// openRegion opens a log whose one region has the given content.
func openRegion(t testing.TB, a *arena.Arena, region []byte, synced int64) *Log {
	c := Config{FS: faultfs.New(), Dir: "/", Arena: a, Account: &accounting.Account{Totals: &accounting.Totals{}}, RegionSize: 1 << 20}
	c.Account.Disk.SetLimit(1 << 30)
	c.Account.Index.SetLimit(1 << 15)
	for name, data := range map[string][]byte{c.headPath(): head{salt: testSalt, synced: synced}.encode(), c.regionPath(0): region} {
		if err := vfs.With(c.FS, name, vfs.Create, func(f vfs.File) error { return vfs.Replace(f, data) }); err != nil {
			t.Fatal(err)
		}
	}
	var err error
	c.Order, err = order.New(order.Config{Arena: a, Capacity: 1 << 30, Memory: &c.Account.Index})
	if err != nil {
		t.Fatal(err)
	}
	l, _, err := Open(c, nil)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// FuzzRegion covers the scanner and the footer, through recovery.
func FuzzRegion(f *testing.F) {
	a, err := arena.New(16, false)
	if err != nil {
		f.Fatal(err)
	}
	region := append(encodeRegionHeader(0), encodeRecord(0, 1, []byte("a"), []byte("first"))...)
	region = append(region, encodeRecord(int64(len(region)-regionHeader), 2, []byte("b"), []byte("second"))...)
	end := uint16(len(region) - regionHeader)
	l := openRegion(f, a, region, int64(end))
	_, err = l.AddFooter()
	sealed, readErr := vfs.ReadFile(l.FS, l.regionPath(0), 1<<20)
	l.CloseIndex()
	l.Order.Close()
	if err != nil || readErr != nil || len(sealed) != len(region)+2*summarySize+trailerSize {
		f.Fatalf("%d bytes with the footer: %v, %v", len(sealed), err, readErr)
	}
	f.Add(region, uint16(0))
	f.Add(sealed, end)
	f.Fuzz(func(t *testing.T, region []byte, synced uint16) {
		l := openRegion(t, a, region, int64(synced))
		defer l.Order.Close()
		defer l.CloseIndex()
		for hash, want := range map[uint64]string{1: "first", 2: "second"} {
			loc, ok := l.Locate(hash)
			if !ok {
				continue
			}
			if r, err := l.Read(loc, make([]byte, loc.Len())); !errors.Is(err, accounting.ErrGone) && string(r.Descriptor) != want {
				t.Errorf("read %q, %v", r.Descriptor, err)
			}
		}
		if !l.Append(3, []byte("c"), 1, 0, nil) || l.Retire(Plan{}) != nil {
			t.Error("the recovered log does not work")
		}
	})
}
