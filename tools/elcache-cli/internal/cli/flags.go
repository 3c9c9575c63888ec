package cli

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// writeFlags collects the options that a write's flags stand for.
type writeFlags struct {
	options             []client.WriteOption
	ifAbsent, ifPresent bool
}

func (w *writeFlags) all() []client.WriteOption {
	switch {
	case w.ifAbsent:
		return append(w.options, client.IfAbsent())
	case w.ifPresent:
		return append(w.options, client.IfPresent())
	}
	return w.options
}

func (w *writeFlags) add(cmd *cobra.Command, name, usage string, parse func(string) (client.WriteOption, error)) {
	cmd.Flags().Func(name, usage, func(s string) error {
		option, err := parse(s)
		w.options = append(w.options, option)
		return err
	})
}

// forDelete adds the flags that every change takes.
func (w *writeFlags) forDelete(cmd *cobra.Command) {
	w.add(cmd, "write", "when the change reaches the disk: `mode` memory, back or through (default the pool's)", func(s string) (client.WriteOption, error) {
		mode, err := wire.ParseWriteMode(s)
		return client.Mode(mode), err
	})
	// It fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("write", cobra.FixedCompletions([]string{"memory", "back", "through"}, cobra.ShellCompDirectiveNoFileComp))
	w.add(cmd, "if-version", "only if the value has this `version`", func(s string) (client.WriteOption, error) {
		version, err := strconv.ParseUint(s, 10, 64)
		if err != nil || version == 0 {
			return nil, errors.New("use the version that stat prints")
		}
		return client.IfVersion(version), nil
	})
}

// forPut adds the flags of a change that stores data.
func (w *writeFlags) forPut(cmd *cobra.Command) {
	w.forDelete(cmd)
	w.add(cmd, "ttl", "expire after this `time`, such as 90s, 12h or 7d, or never (default the pool's)", func(s string) (client.WriteOption, error) {
		ttl, err := parseTTL(s)
		return client.TTL(ttl), err
	})
	w.add(cmd, "content-type", "the Content-`Type` to serve over HTTP", func(s string) (client.WriteOption, error) {
		return client.ContentType(s), wire.CheckContentType([]byte(s))
	})
	w.add(cmd, "content-encoding", "the `encoding` that the file already has, such as gzip, to serve over HTTP", func(s string) (client.WriteOption, error) {
		return client.ContentEncoding(s), (&wire.Metadata{ContentEncoding: s}).Check()
	})
	w.add(cmd, "content-disposition", "the Content-Disposition `header` to serve over HTTP", func(s string) (client.WriteOption, error) {
		return client.ContentDisposition(s), (&wire.Metadata{ContentDisposition: s}).Check()
	})
	w.add(cmd, "cache-control", "the Cache-Control `header` to serve over HTTP", func(s string) (client.WriteOption, error) {
		return client.CacheControl(s), (&wire.Metadata{CacheControl: s}).Check()
	})
	w.add(cmd, "meta", "a `NAME=VALUE` of your own to store with the value; can be repeated", func(s string) (client.WriteOption, error) {
		name, value, ok := strings.Cut(s, "=")
		if !ok {
			return nil, errors.New("use NAME=VALUE")
		}
		return client.Meta(name, value), (&wire.Metadata{User: map[string]string{strings.ToLower(name): value}}).Check()
	})
	w.add(cmd, "flags", "a `number` of your own, of 32 bits, to store with the value", func(s string) (client.WriteOption, error) {
		flags, err := strconv.ParseUint(s, 10, 32)
		if err != nil {
			return nil, errors.New("use a decimal number from 0 to 4294967295")
		}
		return client.Flags(uint32(flags)), nil
	})
	cmd.Flags().BoolVar(&w.ifAbsent, "if-absent", false, "only if the key has no value")
	cmd.Flags().BoolVar(&w.ifPresent, "if-present", false, "only if the key has a value")
	cmd.MarkFlagsMutuallyExclusive("if-absent", "if-version", "if-present")
}

func parseTTL(s string) (time.Duration, error) {
	seconds, err := wire.ParseTTL(s)
	if seconds == wire.TTLNever {
		return client.Forever, nil
	}
	return time.Duration(seconds) * time.Second, err
}

// byteRange is the value of --range, written as in HTTP.
type byteRange struct {
	offset, length int64 // a negative length means up to the end
	suffix         bool  // the last length bytes
}

func (r *byteRange) register(cmd *cobra.Command) {
	r.length = -1
	cmd.Flags().Func("range", "only the bytes `FIRST-LAST`, counted from 0 and both included; also FIRST- and -COUNT", r.parse)
}

func (r *byteRange) parse(s string) error {
	from, to, dash := strings.Cut(s, "-")
	first, firstErr := strconv.ParseUint(from, 10, 63)
	last, lastErr := strconv.ParseUint(to, 10, 63)
	switch {
	case from == "" && lastErr == nil:
		*r = byteRange{length: int64(last), suffix: true}
	case dash && firstErr == nil && to == "":
		*r = byteRange{offset: int64(first), length: -1}
	case firstErr != nil || lastErr != nil:
		return errors.New("use FIRST-LAST, FIRST- or -COUNT, in bytes, such as 0-1023")
	case last < first:
		return errors.New("it ends before it begins")
	default:
		*r = byteRange{offset: int64(first), length: int64(min(last-first, wire.MaxValue)) + 1}
	}
	return nil
}

// within returns the range as it falls in a value of the given size.
func (r byteRange) within(size int64) byteRange {
	if r.suffix {
		r.offset = max(0, size-r.length)
	}
	if left := max(0, size-r.offset); r.length < 0 || r.length > left {
		r.length = left
	}
	return byteRange{offset: r.offset, length: r.length}
}
