package coordinator

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// testUpload is a multipart upload to the key "k".
type testUpload struct {
	*loneNode
	id string
}

func newTestUpload(t *testing.T) testUpload {
	n := newLoneNode(t, Pool{})
	id, err := n.BeginMultipart(t.Context(), n.key("k"), wire.Extras{}, 0, time.Hour)
	n.must(err)
	return testUpload{n, id}
}

func (u testUpload) open() *Multipart {
	u.t.Helper()
	m, err := u.OpenMultipart(u.t.Context(), u.key("k"), u.id)
	u.must(err)
	return m
}

func (u testUpload) add(m *Multipart, number uint16, data []byte) error {
	d, err := u.upload(bytes.NewReader(data), len(data))
	u.must(err)
	reservation := u.account.NewReservation()
	defer reservation.Set(0)
	return m.AddPart(u.t.Context(), &reservation, &Part{Number: number}, d, time.Hour)
}

func (u testUpload) assemble() (*wire.Descriptor, error) {
	m := u.open()
	parts, err := m.Parts(u.t.Context())
	u.must(err)
	return m.Assemble(u.t.Context(), parts)
}

func TestPartsAreAssembledByNumberAndTheLastCopyCounts(t *testing.T) {
	u := newTestUpload(t)
	first, second, third := randomBytes(1, wire.ChunkSize+10), randomBytes(2, 2*wire.BlockSize), []byte("end")
	u.must(u.add(u.open(), 3, third))
	u.must(u.add(u.open(), 2, []byte("replaced")))
	u.must(u.add(u.open(), 1, first))
	u.must(u.add(u.open(), 2, second))
	if got := u.pages(KeyQuery{Limit: 9}); got != "" {
		t.Errorf("the upload's log is listed: %q", got)
	}
	d, err := u.assemble()
	u.must(err)
	_, err = u.Put(t.Context(), u.key("k"), &wire.Put{Key: []byte("k")}, d)
	u.must(err)
	u.wantValue(slices.Concat(first, second, third))
}

func TestAssembleNamesTheEvictedPart(t *testing.T) {
	u := newTestUpload(t)
	lost := randomBytes(1, 2*wire.BlockSize)
	u.must(u.add(u.open(), 1, randomBytes(2, 2*wire.BlockSize)))
	u.must(u.add(u.open(), 7, lost))
	u.evict(lost)
	_, err := u.assemble()
	u.wantError("assembling", err, EvictedPart(7))
}

func TestLatePartDoesNotReviveAnAbortedUpload(t *testing.T) {
	u := newTestUpload(t)
	opened := u.open()
	u.must(u.open().Abort(t.Context()))
	u.wantError("adding a part", u.add(opened, 1, []byte("late")), ErrNoUpload)
	_, err := u.OpenMultipart(t.Context(), u.key("k"), u.id)
	u.wantError("opening it", err, ErrNoUpload)
}
