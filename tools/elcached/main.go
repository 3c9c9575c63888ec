// Command elcached runs one ElCache node until it gets SIGTERM or SIGINT. SIGHUP
// reloads its settings.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/tools/internal/version"
)

func main() {
	if err := newCommand(os.Environ(), serve).Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "elcached:", err)
		os.Exit(1)
	}
}

// loader reads the settings from the file, the environment and the flags.
type loader = func() (node.Config, error)

// serve runs a node until a signal stops it. A second signal ends the wait for running
// transfers, if there are any. A signal after that ends the process without flushing the disk tier.
func serve(cfg node.Config, load loader) error {
	tuneRuntime(&cfg)
	cfg.Version = version.String()
	// Caught from the start, so that one sent during recovery is acted on afterwards.
	stops, hangups := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, os.Interrupt)
	signal.Notify(hangups, syscall.SIGHUP)
	// A log whose reader has gone, as after a hangup, must not end the node unflushed.
	signal.Ignore(syscall.SIGPIPE)

	stop, done := make(chan struct{}), make(chan error, 1)
	transfers, stopWaiting := context.WithCancel(context.Background())
	defer stopWaiting()
	var finishing atomic.Bool
	go func() {
		n, err := node.Start(cfg)
		if err != nil {
			done <- err
			return
		}
		// On its own goroutine, since a secret's file may be a pipe that nobody writes to again.
		go func() {
			for range hangups {
				_ = n.Reload(load) // it logs its error
			}
		}()
		<-stop
		finishing.Store(true)
		n.FinishTransfers(transfers)
		finishing.Store(false)
		done <- n.Close()
	}()
	select {
	case err := <-done:
		return err
	case <-stops:
		close(stop)
	}
	for {
		select {
		case err := <-done:
			return err
		case <-stops:
		}
		if !finishing.Swap(false) {
			return errors.New("ended by a second signal, before everything was flushed")
		}
		stopWaiting()
	}
}
