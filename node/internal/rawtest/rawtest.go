// Package rawtest lets a test talk to a node frame by frame, without the Go client, so that
// the test decides exactly which bytes are sent. Each function that takes a test fails it
// on an error, and so must be called from the test's own goroutine.
package rawtest

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// Dial opens a connection that is closed when the test ends. Its deadline keeps a test
// from waiting for ever for a reply.
func Dial(t testing.TB, network, address string) net.Conn {
	t.Helper()
	c, err := net.Dial(network, address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() }) // the test may have closed it
	if err := c.SetDeadline(time.Now().Add(2 * time.Minute)); err != nil {
		t.Fatal(err)
	}
	return c
}

// Frame returns a header followed by its payload.
func Frame(t wire.Type, id uint32, payload []byte) []byte {
	return append(wire.Header{Type: t, ID: id, Length: uint32(len(payload))}.Append(nil), payload...)
}

// ReadFrame reads the next frame.
func ReadFrame(t testing.TB, r io.Reader) (h wire.Header, payload []byte) {
	t.Helper()
	header := make([]byte, wire.HeaderSize)
	if _, err := io.ReadFull(r, header); err != nil {
		t.Fatalf("no reply: %v", err)
	}
	if err := h.Parse(header); err != nil {
		t.Fatal(err)
	}
	payload = make([]byte, h.Length)
	if _, err := io.ReadFull(r, payload); err != nil {
		t.Fatalf("the reply broke off: %v", err)
	}
	return h, payload
}

// Reply is the whole answer to one request.
type Reply struct {
	// Data is the reply's payload. For a Get it is the value, joined from all of its frames.
	Data []byte
	// Error has the code 0 unless the answer ended with an Error frame.
	Error wire.Error
}

// Err returns the node's error, or nil if the request succeeded.
func (r Reply) Err() error {
	if r.Error.Code == 0 {
		return nil
	}
	return &r.Error
}

// ReadReplies reads until count requests are answered, and returns the answers by request ID.
func ReadReplies(t testing.TB, r io.Reader, count int) map[uint32]Reply {
	t.Helper()
	replies := map[uint32]Reply{}
	for count > 0 {
		h, payload := ReadFrame(t, r)
		reply := replies[h.ID]
		var head wire.GetReply
		var err error
		switch h.Type {
		case wire.TypeError:
			err = reply.Error.Parse(payload)
		case wire.TypeGet.Reply():
			err = head.Parse(payload)
			reply.Data = append(reply.Data, payload[wire.GetReplySize:]...)
		default:
			reply.Data = payload
		}
		if err != nil {
			t.Fatal(err)
		}
		replies[h.ID] = reply
		if !head.More {
			count--
		}
	}
	return replies
}
