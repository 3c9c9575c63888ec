// Package cli holds the commands of elcache-cli. Read root.go first: it has the global flags,
// and connected, which gives a command its client and its deadline. Each command is a method
// of app that returns a cobra.Command.
//
// A command returns its error, and report alone turns that into a message and an exit status.
// Results go through print, so that --json works everywhere, and keys go through printable,
// since a key may hold any bytes.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/tools/internal/version"
)

const (
	defaultPort    = "7890"
	defaultAddress = "127.0.0.1:" + defaultPort
)

// app is one run of the program: its streams and its global flags.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	address, token string
	tls            tlsFlags
	json           bool
	timeout        time.Duration

	started bool // the arguments were accepted
}

// Main runs the command that os.Args name, and returns the exit status.
func Main() int {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills

	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	cmd, err := a.root().ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	return a.report(cmd, err)
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "elcache-cli",
		Short: "Store, read and inspect values in ElCache",
		Long: `Store, read and inspect values in ElCache. Any node answers for any key.

The exit status is 0 on success, 1 on a miss and 2 on an error.`,
		Example: `  elcache-cli put models/tiny weights.bin
  elcache-cli get models/tiny --range 0-1023 | xxd
  elcache-cli --addr cache1:7890,cache2:7890 nodes`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&a.address, "addr", "", "nodes, as `host:port` or a socket's path, separated by commas (default $ELCACHE_ADDR, else "+defaultAddress+")")
	flags.StringVar(&a.token, "token", "", "the read or write `token` (default $ELCACHE_TOKEN)")
	a.tls.define(root)
	flags.BoolVar(&a.json, "json", false, "print JSON, for scripts")
	flags.DurationVar(&a.timeout, "timeout", 0, "give up after this long, such as 30s (default never)")
	root.AddCommand(a.put(), a.get(), a.append(), a.delete(), a.stat(), a.list(), a.warm(),
		a.nodes(), a.stats(), a.top(), a.drain(), a.forget(), a.fsck(), a.gocacheprog())
	// By default, cobra's help and completion commands answer an unknown argument with help
	// and status 0. The following makes that an error.
	root.SetOut(a.stdout)
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = func(_ *cobra.Command, args []string) error {
			_, _, err := root.Find(args)
			return err
		}
	}
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	return root
}

// addresses returns the nodes to ask. A bare host gets the default port.
func (a *app) addresses() ([]string, error) {
	list := strings.Split(cmp.Or(a.address, os.Getenv("ELCACHE_ADDR"), defaultAddress), ",")
	for i, address := range list {
		var err error
		list[i], err = parseAddress(address)
		if err != nil {
			return nil, err
		}
	}
	return list, nil
}

func parseAddress(address string) (string, error) {
	address = strings.TrimSpace(address)
	switch {
	case address == "":
		return "", errors.New("one of the addresses is empty")
	case strings.HasPrefix(address, "http://") || strings.HasPrefix(address, "https://"):
		return "", fmt.Errorf("%s is a URL: give the host:port of the node's ELCA listener, such as %s", address, defaultAddress)
	case strings.Trim(address, "0123456789") == "":
		return "", fmt.Errorf("%s is only a port: give host:port, such as 127.0.0.1:%[1]s", address)
	case !strings.ContainsAny(address, ":/"):
		return net.JoinHostPort(address, defaultPort), nil
	}
	return address, nil
}

// action is the body of a command that talks to nodes.
type action func(ctx context.Context, c *client.Client, args []string) error

// connected gives an action its client and its deadline.
func (a *app) connected(run action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if a.timeout < 0 {
			return errors.New("--timeout is negative")
		}
		addresses, err := a.addresses()
		if err != nil {
			return err
		}
		// A node trims its token files, so a line end is never part of a token.
		a.token = strings.TrimSpace(cmp.Or(a.token, os.Getenv("ELCACHE_TOKEN")))
		secure, err := a.tls.config()
		if err != nil {
			return err
		}
		c, err := client.New(client.Config{Addresses: addresses, Token: a.token, TLS: secure})
		if err != nil {
			return err
		}
		a.started = true
		ctx := cmd.Context()
		if a.timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, a.timeout)
			defer cancel()
		}
		return errors.Join(run(ctx, c, args), c.Close())
	}
}

// arguments checks their number against the command's usage line, in which
// optional ones stand in brackets, and completes file names where it says FILE.
func arguments(cmd *cobra.Command) *cobra.Command {
	names := strings.Fields(cmd.Use)[1:]
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > len(names) {
			return fmt.Errorf("unexpected argument %q: the usage is %s", args[len(names)], cmd.Use)
		}
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("%s is missing: the usage is %s", names[len(args)], cmd.Use)
		}
		return nil
	}
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) < len(names) {
			switch strings.Trim(names[len(args)], "[]") {
			case "FILE":
				return nil, cobra.ShellCompDirectiveDefault
			case "DIR":
				return nil, cobra.ShellCompDirectiveFilterDirs
			}
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}
