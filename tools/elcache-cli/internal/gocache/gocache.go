// Package gocache serves the go command's build cache from a cluster, by the protocol of
// GOCACHEPROG. The go command reads each output from a file, so a local directory stands
// in front of the cluster.
//
// No failure of the cluster reaches the go command: a read becomes a miss, and a write
// stays local. An output from the cluster is used only if it matches its hash.
package gocache

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
)

// getsAtOnce hides the round trips to the cluster.
const getsAtOnce = 16

// Options configures Serve.
type Options struct {
	Client   *client.Client
	Prefix   string // of the keys
	Dir      string // the local directory, which several processes may share
	ReadOnly bool   // upload nothing
	// Warn is told of each failure that the build does not see. Calls may overlap.
	Warn func(error)
}

type server struct {
	local  *local
	remote *remote
	out    *responder
	gets   errgroup.Group
}

// Serve answers the requests from in until the last, and then waits for its uploads.
// The end of ctx ends only the use of the cluster.
func Serve(ctx context.Context, o Options, in io.Reader, out io.Writer) error {
	local, err := openLocal(o.Dir)
	if err != nil {
		return fmt.Errorf("opening the local cache: %w", err)
	}
	s := &server{local: local, remote: startRemote(ctx, &o), out: &responder{out: out}}
	s.gets.SetLimit(getsAtOnce)
	last, err := s.serve(bufio.NewReader(in))
	err = errors.Join(err, s.gets.Wait())
	s.remote.close()
	if err := local.Trim(); err != nil {
		o.Warn(fmt.Errorf("trimming the local cache: %w", err))
	}
	if err != nil || last == nil {
		return err
	}
	return s.out.send(response{ID: last.ID})
}

// serve returns the request to close, or nil if the input ends without one.
func (s *server) serve(in *bufio.Reader) (*request, error) {
	err := s.out.send(response{KnownCommands: []string{"get", "put", "close"}})
	for err == nil {
		var q *request
		q, err = readRequest(in)
		switch {
		case q == nil || q.Command == "close":
			return q, err
		case q.Command == "get":
			s.gets.Go(func() error { return s.out.send(s.get(q)) })
		default:
			err = s.put(q, in)
		}
	}
	return nil, err
}

func (s *server) get(q *request) response {
	path, entry, err := s.local.GetFile(q.action())
	if err != nil && s.remote.fetch(q.action(), s.local) {
		path, entry, err = s.local.GetFile(q.action())
	}
	if err != nil {
		return response{ID: q.ID, Miss: true}
	}
	return response{ID: q.ID, OutputID: entry.OutputID[:], Size: entry.Size, Time: &entry.Time, DiskPath: path}
}

// put answers as soon as the output is in the local directory.
func (s *server) put(q *request, in *bufio.Reader) error {
	var r response
	err := readBody(in, q.BodySize, func(body io.Reader) {
		output, err := s.local.add(q.action(), q.OutputID, body)
		if err != nil {
			r.Err = err.Error()
			return
		}
		r.DiskPath = s.local.OutputFile(output)
		s.remote.upload(upload{q.action(), output, r.DiskPath})
	})
	if err != nil {
		return err
	}
	r.ID = q.ID
	return s.out.send(r)
}
