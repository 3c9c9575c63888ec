package client_test

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/wire"
)

func TestEveryWriteButEvictHasItsOwnID(t *testing.T) {
	nodes := fakenode.Start(t, 1, 1, func(r fakenode.Request, _ *wire.Cluster) ([]byte, error) {
		if r.Type == wire.TypePut || r.Type == wire.TypeCommit {
			return wire.PutReply{Version: 1}.Append(nil), nil
		}
		return []byte{1}, nil
	})
	c, ctx := connect(t, client.Config{Addresses: nodes.Addresses}), t.Context()
	lastID := func(err error) wire.WriteID {
		t.Helper()
		must(t, err)
		requests := nodes.Requests()
		last := requests[len(requests)-1]
		if last.Type == wire.TypeDelete {
			var del wire.Delete
			must(t, del.Parse(last.Payload))
			return del.WriteID
		}
		var request wire.Put
		must(t, request.Parse(last.Payload))
		return request.WriteID
	}
	used := map[uint64]bool{0: true}
	for name, id := range map[string]wire.WriteID{
		"put":                lastID(errOf(c.Put(ctx, "k", nil))),
		"append":             lastID(errOf(c.Append(ctx, "k", nil))),
		"commit":             lastID(errOf(c.Put(ctx, "k", content(1, chunk+1)))),
		"delete":             lastID(errOf(c.Delete(ctx, "k"))),
		"conditional delete": lastID(errOf(c.Delete(ctx, "k", client.IfPresent()))),
	} {
		if used[id.Nonce] || id.Clock != 100 || id.Retry {
			t.Errorf("the %s has the ID %+v", name, id)
		}
		used[id.Nonce] = true
	}
	if id := lastID(errOf(c.Evict(ctx, "k"))); id != (wire.WriteID{}) {
		t.Errorf("the eviction has the ID %+v", id)
	}
}

func TestAChunkThatWentWithItsNodeIsSentAgain(t *testing.T) {
	value := make([]byte, wire.ChunkSize+1)
	for name, c := range map[string]struct {
		source io.Reader
		want   error
	}{"a slice": {}, "a reader that seeks": {source: bytes.NewReader(value)}, "a stream": {bytes.NewBuffer(value), client.ErrUnavailable}} {
		sent := 0
		nodes := fakenode.Start(t, 2, 1, func(r fakenode.Request, _ *wire.Cluster) ([]byte, error) {
			switch {
			case r.Type == wire.TypePutChunk:
				sent++
			case r.Type == wire.TypeCommit && sent < 4:
				return nil, &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonChunkLost}
			case r.Type == wire.TypeCommit:
				return wire.PutReply{Version: 1}.Append(nil), nil
			}
			return []byte{0}, nil
		})
		cache := connect(t, client.Config{Addresses: nodes.Addresses})
		var err error
		if c.source == nil {
			_, err = cache.Put(t.Context(), "k", value)
		} else {
			_, err = cache.PutFrom(t.Context(), "k", c.source)
		}
		if !errors.Is(err, c.want) || errors.Is(err, client.ErrInDoubt) {
			t.Errorf("%s: the error is %v, want %v", name, err, c.want)
		}
	}
}

// seekCounter is a source whose value begins after its first byte.
type seekCounter struct {
	*bytes.Reader
	seeks int
	err   error
}

func (s *seekCounter) Seek(offset int64, whence int) (int64, error) {
	s.seeks++
	if s.err != nil {
		return 0, s.err
	}
	return s.Reader.Seek(offset, whence)
}

func TestASourceIsRewoundOnlyWhenAChunkIsLost(t *testing.T) {
	data := content(1, chunk+2)
	putFrom := func(losses int, seekErr error) (seeks int, chunks map[string]int, err error) {
		nodes := fakenode.Start(t, 2, 1, func(r fakenode.Request, _ *wire.Cluster) ([]byte, error) {
			if r.Type != wire.TypeCommit {
				return []byte{1}, nil
			}
			losses--
			if losses >= 0 {
				return nil, &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonChunkLost}
			}
			return wire.PutReply{Version: 1}.Append(nil), nil
		})
		source := &seekCounter{Reader: bytes.NewReader(data), err: seekErr}
		must(t, errOf(source.ReadByte()))
		_, err = connect(t, client.Config{Addresses: nodes.Addresses}).PutFrom(t.Context(), "k", source)
		chunks = map[string]int{}
		for _, r := range nodes.Requests() {
			if r.Type == wire.TypeHasChunk {
				chunks[string(r.Payload)]++
			}
		}
		return source.seeks, chunks, err
	}
	if seeks, _, err := putFrom(0, nil); err != nil || seeks != 0 {
		t.Errorf("without a loss: %d seeks and the error %v", seeks, err)
	}
	_, chunks, err := putFrom(3, nil)
	must(t, err)
	if counts := slices.Collect(maps.Values(chunks)); !slices.Equal(counts, []int{3, 3}) {
		t.Errorf("the chunks were named %v times, want the same two, three times each", counts)
	}
	_, _, err = putFrom(100, errors.New("the tape is stuck"))
	wantError(t, err, client.ErrUnavailable)
	if !strings.Contains(err.Error(), "the tape is stuck") || errors.Is(err, client.ErrInDoubt) {
		t.Errorf("when the seek fails, the error is %v", err)
	}
}

func TestTheFirstReadOfANewClientAsksForChunkIDs(t *testing.T) {
	nodes := fakenode.Start(t, 2, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) {
		return nil, &wire.Error{Code: wire.CodeNotFound}
	})
	c, err := client.New(client.Config{Addresses: nodes.Addresses})
	must(t, err)
	defer func() { must(t, c.Close()) }()
	wantError(t, errOf(c.Get(t.Context(), "k")), client.ErrNotFound)
	var get wire.Get
	must(t, get.Parse(nodes.Requests()[0].Payload))
	if !get.Brief {
		t.Error("it asked the key's owner for the data of the first chunk")
	}
}

func TestForget(t *testing.T) {
	forget := func(answer error) error {
		nodes := fakenode.Start(t, 2, 1, func(fakenode.Request, *wire.Cluster) ([]byte, error) { return nil, answer })
		err := connect(t, client.Config{Addresses: nodes.Addresses}).Forget(t.Context(), 0x0102)
		sent := nodes.Requests()
		if len(sent) != 1 || sent[0].Type != wire.TypeForget || !bytes.Equal(sent[0].Payload, []byte{0, 0, 0, 0, 0, 0, 1, 2}) {
			t.Errorf("sent %+v", sent)
		}
		return err
	}
	must(t, forget(nil))
	wantError(t, forget(&wire.Error{Code: wire.CodeNotFound}), client.ErrNotFound)
	wantError(t, forget(&wire.Error{Code: wire.CodeConflict}), client.ErrConflict)
	err := forget(&wire.Error{Code: wire.CodeUnsupported, Message: "unknown frame type"})
	wantError(t, err, client.ErrUnsupported)
	if !strings.Contains(err.Error(), "too old") {
		t.Errorf("the error does not say why: %v", err)
	}
}
