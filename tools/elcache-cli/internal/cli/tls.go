package cli

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/tools/internal/trust"
)

// tlsFlags say whether to encrypt, and whom to trust. Any of them turns TLS on.
type tlsFlags struct {
	on       bool
	ca, name string
}

func (f *tlsFlags) define(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.BoolVar(&f.on, "tls", false, "use TLS, and trust the system's authorities (default true if $ELCACHE_TLS is 1)")
	flags.StringVar(&f.ca, "tls-ca", "", "use TLS, and trust the authorities in this PEM `file` (default $ELCACHE_TLS_CA)")
	flags.StringVar(&f.name, "tls-name", "", "use TLS, and expect this `name` in every node's certificate, not its address (default $ELCACHE_TLS_NAME)")
}

// config returns nil for no TLS.
func (f *tlsFlags) config() (config *tls.Config, err error) {
	ca, name := cmp.Or(f.ca, os.Getenv("ELCACHE_TLS_CA")), cmp.Or(f.name, os.Getenv("ELCACHE_TLS_NAME"))
	switch on := os.Getenv("ELCACHE_TLS"); {
	case on != "" && on != "0" && on != "1":
		return nil, fmt.Errorf("ELCACHE_TLS is %q: use 1 or 0", on)
	case ca != "":
		config, err = trust.File(ca)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
	case f.on || on == "1" || name != "":
		config = new(tls.Config)
	default:
		return nil, nil
	}
	config.ServerName = name
	return config, nil
}
