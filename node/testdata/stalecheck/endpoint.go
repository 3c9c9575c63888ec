package stalecheck

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Endpoint is one way into a cluster. A miss is wire.CodeNotFound, and a version
// that is not known is 0.
type Endpoint interface {
	Get(ctx context.Context, key string) (value []byte, version uint64, err error)
	Put(ctx context.Context, key string, value []byte, mode wire.WriteMode) (version uint64, err error)
	Delete(ctx context.Context, key string) error
	fmt.Stringer
}

// ClientEndpoint goes through the Go client.
type ClientEndpoint struct{ Client *client.Client }

func (ClientEndpoint) String() string { return "the Go client" }

// Get implements Endpoint.
func (d ClientEndpoint) Get(ctx context.Context, key string) ([]byte, uint64, error) {
	value, err := d.Client.Get(ctx, key)
	return value, 0, err
}

// Put implements Endpoint.
func (d ClientEndpoint) Put(ctx context.Context, key string, value []byte, mode wire.WriteMode) (uint64, error) {
	stored, err := d.Client.Put(ctx, key, value, client.Mode(mode))
	return stored.Version, err
}

// Delete implements Endpoint.
func (d ClientEndpoint) Delete(ctx context.Context, key string) error {
	_, err := d.Client.Delete(ctx, key)
	return err
}

// HTTPEndpoint goes through one node by HTTP.
type HTTPEndpoint struct {
	Client  *http.Client
	Address string
}

func (d HTTPEndpoint) String() string { return "HTTP at " + d.Address }

// do is send for a response whose ETag, if it has one, is a version.
func (d HTTPEndpoint) do(ctx context.Context, method, path string, body []byte, mode wire.WriteMode) ([]byte, uint64, error) {
	data, etag, err := d.send(ctx, method, path, body, mode)
	if err != nil || etag == "" {
		return data, 0, err
	}
	version, err := strconv.ParseUint(strings.Trim(etag, `"`), 10, 64)
	return data, version, err
}

// send returns the body and the ETag of a response with a status of 2xx.
func (d HTTPEndpoint) send(ctx context.Context, method, path string, body []byte, mode wire.WriteMode) ([]byte, string, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+d.Address+path, bytes.NewReader(body))
	if err != nil {
		return nil, "", err
	}
	if mode != wire.WriteDefault {
		req.Header.Set("X-ElCache-Write", mode.String())
	}
	resp, err := d.Client.Do(req)
	if err != nil {
		return nil, "", err
	}
	data, err := io.ReadAll(resp.Body)
	err = errors.Join(err, resp.Body.Close())
	switch {
	case err != nil:
		return nil, "", err
	case resp.StatusCode == http.StatusNotFound:
		return nil, "", wire.Errorf(wire.CodeNotFound, "%s", bytes.TrimSpace(data))
	case resp.StatusCode/100 != 2:
		return nil, "", fmt.Errorf("%s: %s", resp.Status, bytes.TrimSpace(data))
	}
	return data, resp.Header.Get("ETag"), nil
}

// Get implements Endpoint.
func (d HTTPEndpoint) Get(ctx context.Context, key string) ([]byte, uint64, error) {
	return d.do(ctx, http.MethodGet, "/cache/"+key, nil, wire.WriteDefault)
}

// Put implements Endpoint.
func (d HTTPEndpoint) Put(ctx context.Context, key string, value []byte, mode wire.WriteMode) (uint64, error) {
	_, version, err := d.do(ctx, http.MethodPut, "/cache/"+key, value, mode)
	return version, err
}

// Delete implements Endpoint.
func (d HTTPEndpoint) Delete(ctx context.Context, key string) error {
	_, _, err := d.do(ctx, http.MethodDelete, "/cache/"+key, nil, wire.WriteDefault)
	return err
}

// ELCAEndpoint goes through one node by ELCA, whether or not it owns the key. It
// puts at most one chunk.
type ELCAEndpoint struct {
	Address string
	Options transport.Options

	mu   sync.Mutex
	conn *transport.Conn
}

func (d *ELCAEndpoint) String() string { return "ELCA at " + d.Address }

func (d *ELCAEndpoint) connect(ctx context.Context) (_ *transport.Conn, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.conn == nil || d.conn.Err() != nil {
		d.closeConn()
		d.conn, err = transport.Dial(ctx, d.Address, d.Options)
	}
	return d.conn, err
}

func (d *ELCAEndpoint) closeConn() {
	if d.conn != nil {
		_ = d.conn.Close() // its calls report the break
	}
}

// Close ends the connection.
func (d *ELCAEndpoint) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closeConn()
}

func (d *ELCAEndpoint) call(ctx context.Context, t wire.Type, payload []byte) ([]byte, error) {
	conn, err := d.connect(ctx)
	if err != nil {
		return nil, err
	}
	return conn.Call(ctx, t, payload)
}

// Get implements Endpoint.
func (d *ELCAEndpoint) Get(ctx context.Context, key string) (value []byte, version uint64, err error) {
	conn, err := d.connect(ctx)
	if err != nil {
		return nil, 0, err
	}
	var reply wire.GetReply
	get := wire.Get{Key: []byte(key)}
	err = conn.Stream(ctx, wire.TypeGet, [][]byte{get.Append(nil)}, func(body io.Reader, length int) (bool, error) {
		frame := make([]byte, length)
		if _, err := io.ReadFull(body, frame); err != nil {
			return false, err
		}
		if err := reply.Parse(frame); err != nil {
			return false, err
		}
		value = append(value, frame[wire.GetReplySize:]...)
		return reply.More, nil
	})
	return value, reply.Version, err
}

// Put implements Endpoint.
func (d *ELCAEndpoint) Put(ctx context.Context, key string, value []byte, mode wire.WriteMode) (uint64, error) {
	put := wire.Put{Key: []byte(key), Mode: mode, Data: value}
	payload, err := d.call(ctx, wire.TypePut, put.Append(nil))
	var reply wire.PutReply
	if err == nil {
		err = reply.Parse(payload)
	}
	return reply.Version, err
}

// Delete implements Endpoint.
func (d *ELCAEndpoint) Delete(ctx context.Context, key string) error {
	request := wire.Delete{Key: []byte(key)}
	_, err := d.call(ctx, wire.TypeDelete, request.Append(nil))
	return err
}
