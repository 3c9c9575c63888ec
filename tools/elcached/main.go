// Command elcached runs one ElCache node until it gets SIGTERM or SIGINT.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/elcache/elcache/node"
)

func main() {
	if err := newCommand(os.Environ(), serve).Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "elcached:", err)
		os.Exit(1)
	}
}

// serve runs a node until a signal stops it. A second signal gives up on the
// clean stop.
func serve(cfg node.Config) error {
	tuneRuntime(&cfg)
	// Caught from the start, so that one sent during recovery still stops cleanly.
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, os.Interrupt)
	defer signal.Stop(signals)

	stop, done := make(chan struct{}), make(chan error, 1)
	go func() {
		n, err := node.Start(cfg)
		if err == nil {
			<-stop
			err = n.Close()
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-signals:
		close(stop)
	}
	select {
	case err := <-done:
		return err
	case <-signals:
		return errors.New("ended by a second signal, before everything was flushed")
	}
}
