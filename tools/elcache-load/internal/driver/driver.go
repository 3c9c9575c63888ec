// Package driver puts a workload on a server and measures the replies.
//
// The raw driver runs any protocol on a few event loops. Its sockets never
// block, and it reads whenever there is input, so a server that stops reading
// until its replies are taken cannot deadlock it. The other driver goes through
// ElCache's Go client.
package driver

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// GoClient is the Target protocol that drives ElCache through its Go client.
const GoClient protocol.Name = "client"

// Target says what to connect to, and how.
type Target struct {
	Protocol protocol.Name
	// Addrs are host:port pairs or the paths of Unix sockets. Connections take
	// them in turn.
	Addrs       []string
	Token       string
	TLS         *tls.Config // for GoClient only
	Connections int         // for GoClient, the number of clients
	Depth       int         // requests in flight on each; for GoClient, goroutines
	Threads     int         // event loops of the raw driver
	// Timeout is how long a connection with requests in flight may be silent.
	Timeout time.Duration
}

func (t Target) validate() error {
	const maxConnections = 1 << 20
	switch {
	case !slices.Contains([]protocol.Name{protocol.ELCA, protocol.Memcached, protocol.Redis, protocol.HTTP, protocol.S3, GoClient}, t.Protocol):
		return fmt.Errorf("unknown protocol %q: use elca, http, memcached, redis or client", t.Protocol)
	case len(t.Addrs) == 0 || slices.Contains(t.Addrs, ""):
		return errors.New("an address is missing")
	case t.Connections < 1 || t.Connections > maxConnections:
		return fmt.Errorf("the number of connections must be from 1 to %d", maxConnections)
	case t.Depth < 1 || t.Depth > protocol.MaxDepth:
		return fmt.Errorf("the depth must be from 1 to %d", protocol.MaxDepth)
	case t.Threads < 1 || t.Threads > t.Connections:
		return errors.New("the number of threads must be from 1 to the number of connections")
	case t.TLS != nil && t.Protocol != GoClient:
		return errors.New("TLS needs the protocol client")
	case t.Timeout <= 0:
		return errors.New("the timeout must be above 0")
	}
	return nil
}

// Job is one run's work.
type Job struct {
	workload.Mix
	workload.Pace
}

// Fill returns the job that puts each of m's keys once.
func Fill(m workload.Mix) Job {
	mix, pace := m.Fill()
	return Job{mix, pace}
}

// Validate says what is wrong with j, if anything.
func (j Job) Validate() error {
	const minRate, maxRate = 0.01, 1e9
	switch {
	case j.Duration < 0 || j.Duration == 0 && j.Count == 0:
		return errors.New("a run needs a duration or a count above 0")
	case j.Rate != 0 && !(j.Rate >= minRate && j.Rate <= maxRate):
		return fmt.Errorf("the rate must be 0, or from %v to %.0f a second", minRate, maxRate)
	}
	return j.Mix.Validate()
}

func (j Job) plan() (*workload.Plan, error) {
	if err := j.Validate(); err != nil {
		return nil, err
	}
	return j.Plan()
}

// Driver holds open connections, and runs one job at a time on them.
type Driver interface {
	// Run returns what it measured even with an error, which says that the job
	// could not go on. After one the Driver can only be closed.
	Run(ctx context.Context, job Job) (Result, error)
	Close() error
}

// Open connects to t.
func Open(ctx context.Context, t Target) (Driver, error) {
	if err := t.validate(); err != nil {
		return nil, err
	}
	if t.Protocol == GoClient {
		return openClients(ctx, t)
	}
	return openRaw(ctx, t)
}

// Once connects to t, runs job and disconnects.
func Once(ctx context.Context, t Target, job Job) (Result, error) {
	d, err := Open(ctx, t)
	if err != nil {
		return Result{}, err
	}
	result, err := d.Run(ctx, job)
	return result, errors.Join(err, d.Close())
}
