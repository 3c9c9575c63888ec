package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/tools/internal/version"
)

// settingFlag is a flag that overrides one setting. In usage, the word in
// backquotes names the flag's value.
type settingFlag struct{ name, key, usage string }

func settingFlags() []settingFlag {
	return []settingFlag{
		{"listen", "node.listen", "the `address` for ELCA (default 127.0.0.1:7890)"},
		{"http", "node.http", "the `address` for HTTP, or \"\" for none (default 127.0.0.1:8080)"},
		{"s3", "s3.listen", "the `address` for the S3 API (default none)"},
		{"advertise", "node.advertise", "the `address` that others dial, where it is not --listen"},
		{"socket", "node.socket", "the `path` of a Unix socket that speaks ELCA too"},
		{"shards", "node.shards", "the `number` of shards (default one to four per usable core)"},
		{"memory", "memory.size", "the memory tier's `size` (default 1GiB, at most half of a container's limit)"},
		{"dir", "disk.dir", "the disk tier's `directory` (default elcache in the user's cache directory)"},
		{"disk", "disk.size", "the disk tier's `size`, or 0 for none (default 10GiB)"},
		{"seeds", "cluster.seeds", "the `addresses` of other nodes, as A,B"},
		{"weight", "cluster.weight", "this node's `share` of the data, relative to the other nodes' (default 1)"},
	}
}

// newCommand returns the command line, which ends by calling run.
func newCommand(environ []string, run func(node.Config, loader) error) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "elcached",
		Short: "Run an ElCache node",
		Long: `Run an ElCache node until SIGTERM or SIGINT. SIGHUP reloads its tokens,
certificates, origins' credentials and logging.

Flags win over the environment (ELCACHE_MEMORY_SIZE and so on), which wins over
the file. --check lists every setting.`,
		Example: `  elcached --memory 4GiB --dir /var/cache/elcache --disk 200GiB
  elcached --config elcache.toml --check`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("unexpected argument %q: a file goes after --config, and --help lists the flags", args[0])
			}
			return nil
		},
	}
	cmd.CompletionOptions.DisableDefaultCmd = true
	flags := cmd.Flags()
	flags.SortFlags = false
	file := flags.String("config", "", "the TOML `file` to read (default $ELCACHE_CONFIG, or none)")
	overrides, flagOf := map[string]string{}, map[string]string{}
	for _, f := range settingFlags() {
		flagOf[f.key] = f.name
		flags.Func(f.name, f.usage, func(value string) error {
			if earlier, ok := overrides[f.key]; ok && f.name == "seeds" {
				value = earlier + "," + value
			}
			overrides[f.key] = value
			return nil
		})
	}
	origins := flags.StringArray("origin", nil, originUsage)
	check := flags.Bool("check", false, "print the effective settings, with secrets hidden, and exit")

	load := func() (node.Config, error) {
		cfg, err := node.LoadConfig(*file, environ, overrides)
		if e, ok := errors.AsType[overrideError](err); ok && e.Override() != "" {
			return cfg, fmt.Errorf("--%s: %w", flagOf[e.Override()], err)
		}
		if err == nil {
			err = addOrigins(&cfg, *origins)
		}
		return cfg, err
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if !flags.Changed("config") {
			*file = lookup(environ, "ELCACHE_CONFIG")
		}
		for _, warning := range misnamed(environ) {
			cmd.PrintErrln("elcached:", warning)
		}
		cfg, err := load()
		if err != nil {
			return err
		}
		if !*check {
			return run(cfg, load)
		}
		text, err := cfg.Describe()
		if err == nil {
			_, err = fmt.Fprint(cmd.OutOrStdout(), text)
		}
		return err
	}
	return cmd
}

// overrideError is what node.LoadConfig returns for a bad override.
type overrideError interface {
	error
	Override() string
}

// misnamed warns of variables named after a flag or a token, without the section.
// They are not refused, as a script may have its own use for them.
func misnamed(environ []string) (warnings []string) {
	variable := func(name string) string { return "ELCACHE_" + strings.ToUpper(strings.ReplaceAll(name, ".", "_")) }
	tokens := []settingFlag{{name: "write_token", key: "auth.write_token"}, {name: "read_token", key: "auth.read_token"}}
	for _, f := range append(settingFlags(), tokens...) {
		if lookup(environ, variable(f.name)) != "" && lookup(environ, variable(f.key)) == "" {
			warnings = append(warnings, fmt.Sprintf("%s is ignored: the setting is %s", variable(f.name), variable(f.key)))
		}
	}
	return warnings
}

func lookup(environ []string, name string) (value string) {
	for _, pair := range environ {
		if v, ok := strings.CutPrefix(pair, name+"="); ok {
			value = v
		}
	}
	return value
}
