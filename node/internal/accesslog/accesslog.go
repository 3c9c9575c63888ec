// Package accesslog writes one line for each client request.
//
// A request never waits for the log's file. Lines collect in a bounded buffer that one
// goroutine writes out, and those that do not fit are dropped and counted.
package accesslog

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

// Entry is one request. Nothing in it may be a secret.
type Entry struct {
	Start  time.Time
	Client string // its address
	API    string
	Op     string
	Key    string
	Status string
	// Sent and Received count the bytes of values, or of HTTP bodies.
	Sent, Received int64
	// Aborted says that the connection ended before the answer was whole.
	Aborted bool
}

// maxPending bounds the bytes of the lines that wait for the writer. The writer's own batch can
// take as much again.
const maxPending = 512 << 10

// Log is a node's access log, which is off until it is given a File.
type Log struct {
	on, asJSON  atomic.Bool
	dropped     atomic.Uint64
	text, json  slog.Handler
	log         *slog.Logger
	lossWarning rate.Sometimes
	wake        chan struct{}
	done        chan struct{}

	mu      sync.Mutex
	file    *File
	pending []byte
	closed  bool
}

// New returns a log that reports its own failures to log. It must be closed.
func New(log *slog.Logger) *Log {
	l := &Log{log: log, lossWarning: rate.Sometimes{Interval: time.Minute}, wake: make(chan struct{}, 1), done: make(chan struct{})}
	l.text, l.json = slog.NewTextHandler(queue{l}, nil), slog.NewJSONHandler(queue{l}, nil)
	go l.run()
	return l
}

// File is where lines go.
type File struct{ out *os.File }

// Open opens a path for appending. "-" is standard error, and "" gives nil.
func Open(path string) (*File, error) {
	switch path {
	case "":
		return nil, nil
	case "-":
		return &File{os.Stderr}, nil
	}
	// Without O_NONBLOCK, opening a pipe would wait for its reader.
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err != nil {
		return nil, err
	}
	return &File{out}, nil
}

// Switch sends later lines to f, or nowhere if f is nil, and closes the previous file.
func (l *Log) Switch(f *File, asJSON bool) {
	l.mu.Lock()
	old := l.file
	l.file = f
	l.mu.Unlock()
	l.asJSON.Store(asJSON)
	l.on.Store(f != nil)
	if old == nil || old.out == os.Stderr {
		return
	}
	if err := old.out.Close(); err != nil {
		l.log.Warn("closing the access log failed", "error", err)
	}
}

// On reports whether entries are wanted.
func (l *Log) On() bool { return l.on.Load() }

// Dropped returns how many lines have been lost.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Add logs a request that has just ended.
func (l *Log) Add(e *Entry) {
	now := time.Now()
	r := slog.NewRecord(now, slog.LevelInfo, "request", 0)
	r.AddAttrs(
		slog.String("client", e.Client), slog.String("api", e.API), slog.String("op", e.Op), slog.String("key", e.Key), slog.String("status", e.Status),
		slog.Int64("sent", e.Sent), slog.Int64("received", e.Received), slog.Float64("ms", float64(now.Sub(e.Start).Microseconds())/1000))
	if e.Aborted {
		r.AddAttrs(slog.Bool("aborted", true))
	}
	handler := l.text
	if l.asJSON.Load() {
		handler = l.json
	}
	_ = handler.Handle(context.Background(), r) // the queue returns no error
}

// queue is the io.Writer behind the slog handlers, which pass it one whole line in each Write.
type queue struct{ *Log }

func (q queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	fits := len(q.pending)+len(line) <= maxPending
	if fits {
		q.pending = append(q.pending, line...)
	}
	q.mu.Unlock()
	if !fits {
		q.dropped.Add(1)
	}
	q.wakeWriter()
	return len(line), nil
}

func (l *Log) wakeWriter() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// run is the writer. It swaps its empty buffer for the pending one, so that it writes without the
// lock.
func (l *Log) run() {
	defer close(l.done)
	var lines []byte
	var reported uint64
	for closed := false; !closed; {
		<-l.wake
		l.mu.Lock()
		lines, l.pending, closed = l.pending, lines[:0], l.closed
		l.mu.Unlock()
		err := l.write(lines)
		if dropped := l.Dropped(); dropped > reported {
			l.lossWarning.Do(func() {
				l.log.Warn("the access log has lost lines, since its file is too slow or fails", "lines", dropped-reported, "error", err)
				reported = dropped
			})
		}
	}
}

// write writes lines to the current file, and counts those that it cannot write as dropped.
func (l *Log) write(lines []byte) (err error) {
	for len(lines) > 0 {
		l.mu.Lock()
		file := l.file
		l.mu.Unlock()
		if file == nil {
			break
		}
		var n int
		n, err = file.out.Write(lines)
		lines = lines[n:]
		// If Switch has closed the file meanwhile, the remaining lines go to the new one.
		if !errors.Is(err, os.ErrClosed) || file.out == os.Stderr {
			break
		}
	}
	l.dropped.Add(uint64(bytes.Count(lines, []byte("\n"))))
	return err
}

// Close writes out what waits, unless ctx ends first, and closes the file.
func (l *Log) Close(ctx context.Context) {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.wakeWriter()
	select {
	case <-l.done:
	case <-ctx.Done():
	}
	l.Switch(nil, false)
}
