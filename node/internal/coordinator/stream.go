package coordinator

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Stream reads an object whose origin gives no length, while the key's leader is still downloading
// it. All its bytes come from one reply of the origin. It returns io.EOF only once the descriptor
// for that reply has been written, so io.EOF means that the object is complete. The caller must
// close it.
type Stream struct {
	ContentType, Metadata []byte

	c      *Coordinator
	ctx    context.Context
	key    store.Key
	reply  uint64
	offset uint64

	data      []byte        // from the chunk that is arriving
	stored    *store.Reader // of a stored chunk, or nil
	described bool          // stored is of all the rest
}

// streamCost is for a block from the leader, the caller's buffer, and a descriptor's excerpt.
const streamCost = 3 * wire.BlockSize

// GetOrStream is GetWithin for a caller that wants all of a value from an origin, and can do
// without its size and version. With a Stream, the Value has only its tier.
func (c *Coordinator) GetOrStream(ctx context.Context, reservation *governor.Reservation, k store.Key, g *wire.Get, choose Choose) (Value, *Stream, error) {
	s, o := &Stream{c: c, ctx: ctx, key: k}, store.LookupOptions{NoPromote: g.NoPromote}
	e, err := c.Cluster.Lookup(ctx, k, o)
	e, err = c.lookupThrough(ctx, k, o, &wire.Range{}, e, err, s.open)
	if s.reply != 0 {
		return Value{First: wire.TierOrigin}, s, reservation.Await(ctx, streamCost)
	}
	if err != nil {
		return Value{}, nil, err
	}
	v, err := c.Resume(ctx, reservation, k, g, e, choose)
	return v, nil, err
}

// open reports whether there is a reply to follow. If the leader cannot say, the caller
// goes on waiting for the descriptor, and meets the failure there.
func (s *Stream) open() bool {
	head, err := s.poll()
	if err == nil {
		s.reply, s.ContentType, s.Metadata = head.Reply, head.ContentType, head.Metadata
	}
	return s.reply != 0
}

func (s *Stream) poll() (answer peer.Streamed, _ error) {
	request := peer.Stream{Reply: s.reply, Offset: s.offset, Key: s.key.Bytes()}
	reply, err := s.c.Cluster.AskLeader(s.ctx, s.key.Point(), peer.TypeStream, request.Append(nil), s.c.Peer)
	if err == nil {
		err = answer.Parse(reply)
	}
	return answer, err
}

func (s *Stream) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		switch {
		case len(s.data) > 0:
			n = copy(p, s.data)
			s.data = s.data[n:]
		case s.stored == nil:
			err = s.findNext()
		default:
			n, err = s.stored.Stream(s.ctx).Read(p)
			if errors.Is(err, io.EOF) && !s.described {
				s.Close()
				err = nil
			}
		}
	}
	s.offset += uint64(n)
	return n, err
}

// findNext waits for the bytes at the offset, and may return without any.
func (s *Stream) findNext() error {
	next, err := s.poll()
	switch {
	case err != nil:
		return err
	case s.ctx.Err() != nil:
		return errWaitEnded(s.ctx)
	case next.Reply != s.reply:
		return s.openRest()
	case next.Chunk != wire.ChunkID{}:
		pool, g := s.key.Pool(), &wire.GetChunk{ID: next.Chunk, Offset: uint32(s.offset % wire.ChunkSize)}
		chunk, err := openChunk(s.ctx, pool, &source{c: s.c, pool: pool}, g, wire.ChunkSize)
		s.stored = chunk.Reader
		return err
	}
	s.data = next.Data
	return nil
}

var errStreamEnded = wire.Errorf(wire.CodeConflict, "the origin's reply broke off, or the key was deleted or changed owners, while it was being read")

// openRest goes on from the key's descriptor, if that is of the same reply.
func (s *Stream) openRest() error {
	rest := wire.Range{Offset: s.offset}
	e, err := s.c.Cluster.Lookup(s.ctx, s.key, store.LookupOptions{Range: rest})
	switch {
	case err != nil && !errors.Is(err, wire.CodeNotFound):
		return err
	case err != nil || numberOf(e.Validator) != s.reply:
		return errStreamEnded
	case s.offset == e.Size:
		return io.EOF
	}
	e.Version = replication.PublicVersion(e.Descriptor)
	s.stored, s.described = s.c.reader(s.key, e, false), true
	return s.stored.Select(rest)
}

// Close lets go of what s has pinned or read ahead.
func (s *Stream) Close() {
	if s.stored != nil {
		_ = s.stored.Close() // it cannot fail
		s.stored = nil
	}
}

// handleStream is the leader's side of a Stream.
func (c *Coordinator) handleStream(ctx context.Context, payload []byte) ([]byte, error) {
	var request peer.Stream
	if err := request.Parse(payload); err != nil {
		return nil, err
	}
	var answer peer.Streamed
	switch r := c.wholeReadOf(request.Key); {
	case r == nil:
	case request.Reply == 0:
		answer = r.current().head()
	default:
		answer = r.await(ctx, &request)
	}
	return answer.Append(nil), nil
}

// head describes a reply that is longer than a block. A shorter one is soon served whole.
func (p progress) head() peer.Streamed {
	if p.reply == 0 {
		return peer.Streamed{}
	}
	if sums, _ := p.arriving.Arrived(0, 1); len(sums) == 0 && len(p.stored) == 0 {
		return peer.Streamed{}
	}
	return peer.Streamed{Reply: p.reply, ContentType: []byte(p.object.ContentType), Metadata: p.object.Metadata.Append(nil)}
}

// await answers a request once its bytes have arrived, or after followWait.
func (r *wholeRead) await(ctx context.Context, request *peer.Stream) peer.Streamed {
	ctx, cancel := context.WithTimeout(ctx, followWait)
	defer cancel()
	for index := request.Offset / wire.ChunkSize; ; {
		p := r.current()
		answer := peer.Streamed{Reply: p.reply}
		var more <-chan struct{}
		switch stored := uint64(p.stored.Len()); {
		case p.reply != request.Reply:
			return peer.Streamed{}
		case index < stored:
			answer.Chunk = p.stored.At(int(index))
			return answer
		case index == stored:
			answer.Data, more = p.arriving.CopyArrived(int(request.Offset % wire.ChunkSize))
		}
		if len(answer.Data) > 0 {
			return answer
		}
		select {
		case <-more:
		case <-p.changed:
		case <-r.ctx.Done():
			return peer.Streamed{}
		case <-ctx.Done():
			return answer
		}
	}
}

// waitToPoll waits before a key's leader is asked again about an object that is arriving. It ends
// at a round time, so that the object's readers ask together, and share one request.
func waitToPoll(ctx context.Context, waited time.Duration) error {
	step := 10 * time.Millisecond
	for step < 250*time.Millisecond && 16*step < waited {
		step *= 2
	}
	select {
	case <-time.After(time.Until(time.Now().Truncate(step).Add(step))):
		return nil
	case <-ctx.Done():
		return errWaitEnded(ctx)
	}
}
