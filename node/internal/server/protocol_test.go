package server_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// valueSizes has a size for each way in which a Put is read: whole on a loop, across two of
// its reads, in a detached reader's buffer, as a medium frame, as a medium frame that needs a
// worker, and straight into blocks.
var valueSizes = []int{0, 100, 1500, 5000, wire.BlockSize, wire.BlockSize + 1, 300_000}

func TestRequestsForOneKeyTakeEffectInOrder(t *testing.T) {
	c := dial(t, startServer(t))
	// A small Put could finish at once, and must not overtake a large one on a worker.
	var pipeline []byte
	var values [][]byte
	for i, size := range []int{300_000, 10, wire.BlockSize + 1, 20, 30, 200_000, 100_000, 40} {
		values = append(values, randomBytes(byte(i), size))
		pipeline = slices.Concat(pipeline, put(uint32(100+i), "k", values[i]), get(uint32(i), "k"))
	}
	deletion := rawtest.Frame(wire.TypeDelete, 200, (&wire.Delete{Key: []byte("k")}).Append(nil))
	pipeline = slices.Concat(pipeline, put(199, "k", values[0]), deletion, get(201, "k"))
	sent := make(chan error, 1)
	go func() { // the server stops reading a client that does not read
		_, err := c.socket.Write(pipeline)
		sent <- err
	}()
	replies := c.receive(2*len(values) + 3)
	for i, want := range values {
		if got := replies[uint32(i)]; got.Err() != nil || !bytes.Equal(got.Data, want) {
			t.Errorf("after put %d of %d bytes, a get gave %d bytes and %v", i, len(want), len(got.Data), got.Err())
		}
	}
	if got := replies[201]; !errors.Is(got.Err(), wire.CodeNotFound) {
		t.Errorf("after the delete, a get gave %d bytes and %v", len(got.Data), got.Err())
	}
	if err := <-sent; err != nil {
		t.Error(err)
	}
}

// The server finds the keys of a pipeline ahead of decoding it. Frames that have no key, or
// are refused, must not shift those keys against their frames.
func TestEachFrameOfAPipelineGetsItsOwnKey(t *testing.T) {
	c := dial(t, startServer(t))
	const keys = 200
	var puts, gets []byte
	others := 0
	for i := range uint32(keys) {
		key := fmt.Sprint("key", i)
		puts, gets = append(puts, put(i, key, []byte(key))...), append(gets, get(i, key)...)
		switch i % 90 {
		case 5:
			gets, others = append(gets, rawtest.Frame(wire.TypeHello, keys, nil)...), others+1
		case 9: // its key can be found, but bytes follow its last field
			gets, others = append(gets, rawtest.Frame(wire.TypeGet, keys, append(get(0, "key0")[wire.HeaderSize:], 0))...), others+1
		}
	}
	c.send(puts)
	c.receive(keys)
	c.send(gets)
	replies := c.receive(keys + others)
	for i := range uint32(keys) {
		if got := replies[i]; string(got.Data) != fmt.Sprint("key", i) {
			t.Errorf("key%d gave %q, %v", i, got.Data, got.Err())
		}
	}
}

func TestAFrameMayBeSplitAnywhere(t *testing.T) {
	address := startServer(t)
	for i, size := range valueSizes {
		c := dial(t, address)
		length := len(put(1, "k", nil)) + size
		for j, cut := range []int{1, 4, wire.HeaderSize - 1, wire.HeaderSize, wire.HeaderSize + 6, length / 2, length - 1} {
			value := randomBytes(byte(10*i+j), size)
			request := put(1, "k", value)
			// The reply to the Hello shows that the server has read up to the cut, or nearly.
			c.ask(append(rawtest.Frame(wire.TypeHello, 1, nil), request[:cut]...), nil)
			c.ask(request[cut:], nil)
			if got := c.ask(get(1, "k"), nil); !bytes.Equal(got, value) {
				t.Errorf("a put of %d bytes that was cut at %d stored something else", size, cut)
			}
		}
	}
}

func TestABadPayloadCostsOnlyItsRequest(t *testing.T) {
	c := dial(t, startServer(t))
	c.ask(put(1, "k", []byte("value")), nil)
	chunk := (&wire.PutChunk{Data: make([]byte, 20_000)}).Append(nil)
	overrun := bytes.Clone(chunk)
	overrun[1+wire.IDSize] = 0xFF // the length of the extras
	for name, bad := range map[string]struct {
		frame []byte
		want  wire.Code
	}{
		"unknown type":              {rawtest.Frame(0x7777, 1, []byte("x")), wire.CodeUnsupported},
		"unknown type, large":       {rawtest.Frame(0x7777, 1, make([]byte, 200_000)), wire.CodeUnsupported},
		"short Get":                 {rawtest.Frame(wire.TypeGet, 1, []byte{0, 0}), wire.CodeBadRequest},
		"empty key":                 {get(1, ""), wire.CodeBadRequest},
		"empty key, large":          {put(1, "", make([]byte, 200_000)), wire.CodeBadRequest},
		"long key":                  {get(1, string(make([]byte, wire.MaxKey+1))), wire.CodeTooLarge},
		"more than a chunk":         {put(1, "k", make([]byte, wire.ChunkSize+1)), wire.CodeTooLarge},
		"chunk with a wrong ID":     {rawtest.Frame(wire.TypePutChunk, 1, chunk), wire.CodeBadRequest},
		"extras overrun the frame":  {rawtest.Frame(wire.TypePutChunk, 1, overrun), wire.CodeBadRequest},
		"payload where none is due": {rawtest.Frame(wire.TypeStats, 1, []byte("x")), wire.CodeBadRequest},
	} {
		t.Log(name)
		c.ask(bad.frame, bad.want)
		if got := c.ask(get(1, "k"), nil); string(got) != "value" {
			t.Errorf("%s: the value is now %q", name, got)
		}
	}
}

func TestABadHeaderEndsTheConnectionAfterEarlierReplies(t *testing.T) {
	address := startServer(t)
	newer := get(0, "k")
	newer[5]++ // the version
	for name, bad := range map[string]struct {
		input []byte
		want  wire.Code
	}{
		"another protocol": {[]byte("GET /"), wire.CodeBadRequest},
		"a newer version":  {newer, wire.CodeUnsupported},
		"too long":         {wire.Header{Type: wire.TypePut, Length: wire.MaxPayload + 1}.Append(nil), wire.CodeTooLarge},
	} {
		c := dial(t, address)
		c.send(append(put(1, "k", make([]byte, 100_000)), bad.input...))
		replies := c.receive(2)
		if len(replies[1].Data) == 0 || !errors.Is(replies[0].Err(), bad.want) {
			t.Errorf("%s: the replies are %v", name, replies)
		}
		c.expectEnd()
	}
}

func TestAWholeChunkPassesInOnePut(t *testing.T) {
	c, value := dial(t, startServer(t)), randomBytes(1, wire.ChunkSize)
	c.ask(put(1, "k", value), nil)
	if !bytes.Equal(c.ask(get(1, "k"), nil), value) {
		t.Error("the value has changed")
	}
	span := wire.Range{Offset: wire.BlockSize - 1, Length: 1<<20 + 2}
	part := c.ask(rawtest.Frame(wire.TypeGet, 1, (&wire.Get{Key: []byte("k"), Range: span}).Append(nil)), nil)
	if !bytes.Equal(part, value[span.Offset:][:span.Length]) {
		t.Error("a range across two frames has other bytes")
	}
}

func TestAHalfClosedClientGetsItsReplies(t *testing.T) {
	address := startServer(t)
	for i, size := range valueSizes {
		c, value := dial(t, address), randomBytes(byte(i), size)
		c.send(append(put(1, "k", value), get(2, "k")...))
		if err := c.socket.CloseWrite(); err != nil {
			t.Fatal(err)
		}
		if got := c.receive(2)[2]; got.Err() != nil || !bytes.Equal(got.Data, value) {
			t.Errorf("%d bytes came of %d, and %v", len(got.Data), size, got.Err())
		}
		c.expectEnd()
	}
}

func TestAPutThatBreaksOffChangesNothing(t *testing.T) {
	address := startServer(t)
	reader := dial(t, address)
	reader.ask(put(1, "k", []byte("old")), nil)
	for _, size := range valueSizes {
		c, request := dial(t, address), put(1, "k", make([]byte, size))
		c.send(request[:len(request)-1])
		if err := c.socket.CloseWrite(); err != nil {
			t.Fatal(err)
		}
		c.expectEnd()
		if got := reader.ask(get(1, "k"), nil); string(got) != "old" {
			t.Errorf("part of a put of %d bytes left a value of %d", size, len(got))
		}
	}
}

func TestATokenGivesOnlyItsOwnAccess(t *testing.T) {
	address := startServer(t, func(cfg *node.Config) {
		cfg.Auth.ReadToken, cfg.Auth.WriteToken, cfg.Auth.ClusterSecret = "token-for-reading", "token-for-writing", "secret-of-the-cluster"
	})
	c := dial(t, address)
	checkWrites := func(want error) {
		t.Helper()
		for _, size := range valueSizes {
			c.ask(put(1, "k", make([]byte, size)), want)
		}
	}
	c.logIn("some-wrong-token", wire.CodeUnauthorized)
	c.ask(get(1, "k"), wire.CodeUnauthorized)
	checkWrites(wire.CodeUnauthorized)

	c.logIn("token-for-reading", nil)
	checkWrites(wire.CodeUnauthorized)
	c.ask(get(1, "k"), wire.CodeNotFound)

	c.logIn("token-for-writing", nil)
	checkWrites(nil)
	c.ask(get(1, "k"), nil)
	c.ask(rawtest.Frame(wire.TypeGossipPush, 1, nil), wire.CodeUnauthorized)

	dial(t, address).ask(get(1, "k"), wire.CodeUnauthorized)
}
