package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

const (
	exitOK = iota
	exitMiss
	exitError
)

// report prints an error with advice, and returns the exit status for it.
func (a *app) report(cmd *cobra.Command, err error) int {
	message := strings.TrimSpace(err.Error())
	message = strings.Replace(message, context.DeadlineExceeded.Error(), fmt.Sprintf("timed out after %v", a.timeout), 1)
	message = strings.Replace(message, context.Canceled.Error(), "interrupted", 1)
	text := "elcache-cli: " + message + "\n"
	if advice := a.advise(cmd, err); advice != "" {
		text += advice + "\n"
	}
	if _, printErr := fmt.Fprint(a.stderr, text); printErr == nil && errors.Is(err, client.ErrNotFound) {
		return exitMiss
	}
	return exitError
}

func (a *app) advise(cmd *cobra.Command, err error) string {
	failed, _ := errors.AsType[*net.OpError](err)
	switch {
	case !a.started:
		return fmt.Sprintf("Run '%s --help' for usage.", cmd.CommandPath())
	case errors.Is(err, client.ErrInDoubt):
		return "Look at the key with 'elcache-cli stat' before you repeat the command."
	case errors.Is(err, wire.ReasonNeedsTLS):
		return "Add --tls, or --tls-ca for an authority of your own."
	case errors.Is(err, client.ErrUnauthorized) && a.token == "":
		return "Give the node's token with --token or ELCACHE_TOKEN."
	case errors.Is(err, client.ErrUnauthorized):
		return "Check --token or ELCACHE_TOKEN. Changing anything needs the write token."
	case failed != nil && failed.Op == "dial":
		return "No node answers there. Start one with elcached, or name one with --addr or ELCACHE_ADDR."
	case errors.Is(err, client.ErrTooLarge):
		return "A key holds up to 8 KiB, and a value must fit in its pool: 'elcache-cli nodes' shows the sizes."
	}
	return ""
}

// about names the key that an error concerns.
func about(key string, err error) error {
	if err == nil {
		return nil
	}
	const longest = 200
	if len(key) > longest {
		key = key[:longest] + "..."
	}
	return fmt.Errorf("%s: %w", printable(key), err)
}
