package servers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

const callTimeout = time.Minute

func (s *Server) talk(ctx context.Context, do func(context.Context, *transport.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := transport.Dial(ctx, s.Addr, transport.Options{})
	if err != nil {
		return err
	}
	return errors.Join(do(ctx, conn), conn.Close())
}

// Members returns a node's view of its cluster.
func (s *Server) Members(ctx context.Context) (view wire.Cluster, err error) {
	err = s.talk(ctx, func(ctx context.Context, conn *transport.Conn) error {
		payload, err := conn.Call(ctx, wire.TypeMembers)
		if err != nil {
			return err
		}
		return view.Parse(payload)
	})
	return view, err
}

// Flush waits until a node has written the given keys' values to its disk, and
// then makes it sync with a put in through mode.
func (s *Server) Flush(ctx context.Context, keys [][]byte) error {
	return s.talk(ctx, func(ctx context.Context, conn *transport.Conn) error {
		for _, key := range keys {
			if err := s.Await(ctx, "write to its disk", callTimeout, func(ctx context.Context) error { return clean(ctx, conn, key) }); err != nil {
				return err
			}
		}
		_, err := conn.Call(ctx, wire.TypePut, (&wire.Put{Key: []byte("flushed"), Mode: wire.WriteThrough}).Append(nil))
		return err
	})
}

// clean fails while a part of key's value waits for the disk.
func clean(ctx context.Context, conn *transport.Conn, key []byte) error {
	var reply wire.CheckReply
	payload, err := conn.Call(ctx, wire.TypeCheck, (&wire.Get{Key: key}).Append(nil))
	if err == nil {
		err = reply.Parse(payload)
	}
	if err == nil && slices.ContainsFunc(reply.Spans, func(s wire.Span) bool { return s.Dirty }) {
		return fmt.Errorf("%s is still dirty", key)
	}
	return err
}
