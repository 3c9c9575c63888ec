package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
	"github.com/elcache/elcache/wire"
)

const size = 128

// script feeds a session a number of operations on keys 0, 1, 2 and so on.
type script struct {
	*Session
	source   workload.Source
	left     int
	calls    []Call // as they started
	outcomes []Outcome
}

func (s *script) Next(c *Call) bool {
	if s.left == 0 {
		return false
	}
	s.left--
	s.source.Next(&c.Op)
	return true
}

func (s *script) Done(c *Call) { s.outcomes = append(s.outcomes, c.Outcome) }

func start(t testing.TB, name Name, reads float64, size uint64, n int) *script {
	t.Helper()
	plan, err := workload.Mix{Keys: uint64(n), Distribution: workload.Sequential, Sizes: workload.Size(size), Reads: reads}.Plan()
	if err != nil {
		t.Fatal(err)
	}
	s := &script{source: plan.Source(workload.Share{Count: 1}), left: n}
	s.Session, err = New(name, "host", n)
	if err == nil {
		err = s.Attach(plan, s)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.Fill()
	s.calls = slices.Clone(s.Session.calls)
	return s
}

func (s *script) drain() {
	for len(s.Output()) > 0 {
		s.Wrote(len(s.Output()[0]))
	}
}

func (s *script) content(call int, generation uint64) []byte {
	v := s.calls[call].Value
	v.Generation = generation
	return s.plan.Pattern.Append(nil, v, 0, s.calls[call].Size)
}

// deliver hands over a stream in pieces of the given length.
func (s *script) deliver(stream []byte, piece int) error {
	var in []byte
	for part := range slices.Chunk(stream, piece) {
		in = append(in, part...)
		n, err := s.Receive(in)
		if err != nil {
			return err
		}
		in = in[n:]
	}
	return nil
}

func frame(t wire.Type, id uint32, payload []byte) []byte {
	return append(wire.Header{Type: t, ID: id, Length: uint32(len(payload))}.Append(nil), payload...)
}

func getFrameOf(id uint32, r wire.GetReply, data []byte) []byte {
	return frame(wire.TypeGet.Reply(), id, append(r.Append(nil), data...))
}

func errorFrame(id uint32, code wire.Code) []byte {
	return frame(wire.TypeError, id, (&wire.Error{Code: code, Message: "no"}).Append(nil))
}

func hit(name Name, id uint32, data []byte) []byte {
	if name == ELCA {
		return getFrameOf(id, wire.GetReply{Version: 1, Size: size}, data)
	}
	return fmt.Appendf(nil, map[Name]string{
		Memcached: "VA %d\r\n%s\r\n",
		Redis:     "$%d\r\n%s\r\n",
		HTTP:      "HTTP/1.1 200 OK\r\nETag: x\r\ncontent-length: %d\r\n\r\n%s",
	}[name], len(data), data)
}

func TestRepliesAreJudgedHoweverTheyAreCut(t *testing.T) {
	for name, missAndFailure := range map[Name]string{
		ELCA:      string(errorFrame(MaxDepth+1, wire.CodeNotFound)) + string(errorFrame(MaxDepth+2, wire.CodeUnavailable)),
		Memcached: "EN\r\nSERVER_ERROR out of memory\r\n",
		Redis:     "$-1\r\n-ERR no\r\n",
		HTTP:      "HTTP/1.1 404 Not Found\r\nContent-Length: 2\r\n\r\nnoHTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n",
	} {
		for _, piece := range []int{1, 7, 100, 10_000} {
			s := start(t, name, 1, size, 8)
			id := func(call int) uint32 { return s.calls[call].id }
			stream := slices.Concat(
				hit(name, id(0), s.content(0, 1)),
				[]byte(missAndFailure),
				hit(name, id(3), s.content(4, 1)),
				hit(name, id(4), s.content(4, 1)[:size-1]),
				hit(name, id(5), append(s.content(5, 1), 0)),
				hit(name, id(6), append(s.content(6, 1)[:size/2], s.content(6, 2)[size/2:]...)),
				hit(name, id(7), s.content(7, 2)))
			want := []Outcome{Hit, Miss, Failed, Wrong, Wrong, Wrong, Wrong, Hit}
			if err := s.deliver(stream, piece); err != nil || !slices.Equal(s.outcomes, want) {
				t.Errorf("%s in pieces of %d: %v and %v, want %v", name, piece, s.outcomes, err, want)
			}
		}
	}
}

func TestELCAFramesInterleave(t *testing.T) {
	s := start(t, ELCA, 1, size, 5)
	half := func(call int, version, size uint64, more bool) []byte {
		data := s.content(call, 1)
		data = data[:len(data)/2]
		if !more {
			data = s.content(call, 1)[len(data):]
		}
		return getFrameOf(s.calls[call].id, wire.GetReply{More: more, Version: version, Size: size}, data)
	}
	stream := slices.Concat(
		half(4, 1, size, true), half(2, 1, size, true), half(0, 1, size, true), half(1, 1, size, true), half(3, 1, size+1, true),
		half(2, 1, size, false), half(0, 2, size, false), errorFrame(s.calls[4].id, wire.CodeNotFound),
		half(3, 1, size+1, false), half(1, 1, size, false))
	if err, want := s.deliver(stream, 33), []Outcome{Hit, Wrong, Failed, Wrong, Hit}; err != nil || !slices.Equal(s.outcomes, want) {
		t.Fatalf("%v and %v, want %v", s.outcomes, err, want)
	}
	s.drain()
	s.left = 5
	s.Fill()
	if slices.ContainsFunc(s.Session.calls, func(c Call) bool { return !c.active }) {
		t.Error("a slot was lost to replies out of order")
	}
	if s.deliver(half(2, 1, size, false), 1000) == nil {
		t.Error("a reply to a finished call was taken for one to its successor")
	}
}

func TestALargeValueIsCommittedAfterItsChunks(t *testing.T) {
	const size = wire.ChunkSize + wire.BlockSize + 5
	s := start(t, ELCA, 0, size, 1)
	var ids wire.IDs
	var data []byte
	for _, want := range []wire.Type{wire.TypePutChunk, wire.TypePutChunk, wire.TypeCommit} {
		request := bytes.Join(s.Output(), nil)
		s.Wrote(len(request))
		var h wire.Header
		if err := h.Parse(request); err != nil || h.Type != want || int(h.Length) != len(request)-wire.HeaderSize {
			t.Fatalf("got %+v in %d bytes (%v), want one frame of type %#x", h, len(request), err, want)
		}
		var chunk wire.PutChunk
		var commit wire.Put
		if payload := request[wire.HeaderSize:]; want == wire.TypePutChunk && chunk.Parse(payload) == nil {
			ids, data = ids.Add(wire.HashFarm.ID(chunk.Data)), append(data, chunk.Data...)
		} else if commit.Parse(payload) != nil || !bytes.Equal(commit.Data, wire.Manifest{Size: size, IDs: ids}.Append(nil)) {
			t.Fatalf("the commit does not name the chunks: %x", payload)
		}
		if err := s.deliver(frame(want.Reply(), h.ID, nil), 100); err != nil {
			t.Fatal(err)
		}
		s.Fill()
	}
	if !bytes.Equal(data, s.content(0, s.calls[0].Value.Generation)) || !slices.Equal(s.outcomes, []Outcome{Stored}) {
		t.Errorf("the chunks are not the value, or the outcome is not Stored: %v", s.outcomes)
	}
}

func TestABrokenReplyIsAnErrorUnlessItsBytesWereWrong(t *testing.T) {
	for of, want := range []Outcome{Failed, Wrong} {
		s := start(t, Redis, 1, size, 2)
		if err := s.deliver(hit(Redis, 0, s.content(of, 1))[:size/2], 10); err != nil {
			t.Fatal(err)
		}
		if s.Abort(io.ErrUnexpectedEOF); !slices.Equal(s.outcomes, []Outcome{want, Failed}) || !s.HasRoom() {
			t.Errorf("the outcomes are %v, want %v first", s.outcomes, want)
		}
	}
}

func TestStreamsThatCannotBeFramed(t *testing.T) {
	for name, streams := range map[Name][]string{
		ELCA:      {"HTTP/1.1 400 Bad Request\r\n\r\n", string(frame(wire.TypePut.Reply(), MaxDepth, nil)), string(frame(wire.TypeGet.Reply(), MaxDepth, []byte{0}))},
		Memcached: {"ERROR\r\n", "VA x\r\n", "VA 1\r\nabc", "EN\r\nEN\r\n", string(make([]byte, MaxHead+1))},
		Redis:     {"\r\n", "+OK\r\n", "$-2\r\n", "$99999999999999999999\r\n"},
		HTTP:      {"ELCA", "HTTP/1.1 \r\n\r\n", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"},
	} {
		for _, stream := range streams {
			if start(t, name, 1, size, 1).deliver([]byte(stream), 1000) == nil {
				t.Errorf("%s took %.40q", name, stream)
			}
		}
	}
	s := start(t, HTTP, 0, size, 1)
	if err := s.deliver([]byte("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n"), 5); !errors.Is(err, ErrClosing) || !slices.Equal(s.outcomes, []Outcome{Stored}) {
		t.Errorf("a last reply gives %v and %v", s.outcomes, err)
	}
}

// cycle returns a function that sends a pipeline of Gets and takes its replies.
func cycle(t testing.TB, name Name, depth int) func() {
	s := start(t, name, 1, size, depth)
	var stream []byte
	for i := range depth {
		stream = append(stream, hit(name, s.calls[i].id, s.content(i, 1))...)
	}
	return func() {
		s.drain()
		s.outcomes = s.outcomes[:0]
		if _, err := s.Receive(stream); err != nil || len(s.outcomes) != depth || s.outcomes[0] != Hit {
			t.Fatal(s.outcomes, err)
		}
		for i := range s.Session.calls {
			s.Session.calls[i].id -= MaxDepth // so that the same replies fit again
		}
		s.left = depth
		s.Fill()
	}
}

func TestGetsDoNotAllocate(t *testing.T) {
	for _, name := range []Name{ELCA, Memcached, Redis, HTTP} {
		if n := testing.AllocsPerRun(20, cycle(t, name, 32)); n != 0 {
			t.Errorf("%s: %v allocations for a pipeline", name, n)
		}
	}
}

func BenchmarkPipelineOf32Gets(b *testing.B) {
	for _, name := range []Name{ELCA, Memcached, Redis, HTTP} {
		b.Run(string(name), func(b *testing.B) {
			for next := cycle(b, name, 32); b.Loop(); {
				next()
			}
		})
	}
}

func FuzzReplies(f *testing.F) {
	names := []Name{ELCA, Memcached, Redis, HTTP}
	for i, name := range names {
		s := start(f, name, 1, size, 2)
		f.Add(uint8(i), slices.Concat(hit(name, s.calls[0].id, s.content(0, 1)), hit(name, s.calls[1].id, nil)))
	}
	f.Fuzz(func(t *testing.T, dialect uint8, stream []byte) {
		s := start(t, names[int(dialect)%len(names)], 1, size, 2)
		s.Abort(errors.Join(s.deliver(stream, 1+int(dialect)), io.EOF))
		if len(s.outcomes) != 2 || s.InFlight() != 0 {
			t.Fatalf("two calls ended as %v", s.outcomes)
		}
	})
}
