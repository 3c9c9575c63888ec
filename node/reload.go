package node

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/certs"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/settings"
)

// Reload calls load, and puts in force those of its settings that can change while the node
// runs: tokens, certificates, origins' credentials, logging and limits.shutdown_timeout. The
// files that they name are read again, and the access log is reopened. Each
// other setting that has changed is logged as
// needing a restart. After an error, which is logged too, the node is as it was.
func (n *Node) Reload(load func() (Config, error)) error {
	log := n.cfg.Logger
	needRestart, err := n.reload(load)
	if err != nil {
		log.Error("the settings were not reloaded, and the node goes on as it was", "error", err)
		return err
	}
	for _, name := range needRestart {
		log.Warn("a changed setting needs a restart", "setting", name)
	}
	log.Info("reloaded the settings")
	return nil
}

func (n *Node) reload(load func() (Config, error)) (needRestart []string, err error) {
	wanted, err := load()
	if err != nil {
		return nil, err
	}
	wanted.Logger = slog.New(slog.DiscardHandler) // warnings are about the settings that come into force
	if wanted, err = wanted.resolve(); err != nil {
		return nil, err
	}
	n.reloading.Lock()
	defer n.reloading.Unlock()
	if n.closed {
		return nil, errors.New("the node has stopped")
	}
	// The mixture is checked too. Tokens that suit a new address may leave the present one open.
	next, err := n.inForce.withReloadable(wanted).resolve()
	if err != nil {
		return nil, fmt.Errorf("beside the settings that need a restart: %w", err)
	}
	if err := n.apply(next); err != nil {
		return nil, err
	}
	n.inForce = next
	return settings.Changed(next, wanted), nil
}

// withReloadable returns c with those settings of from that need no restart. Both are resolved.
func (c Config) withReloadable(from Config) Config {
	c.Auth.ReadToken, c.Auth.WriteToken, c.Auth.Open = from.Auth.ReadToken, from.Auth.WriteToken, from.Auth.Open
	c.Node.LogLevel, c.Node.LogFormat, c.Node.AccessLog = from.Node.LogLevel, from.Node.LogFormat, from.Node.AccessLog
	c.Cluster.TLSCA = from.Cluster.TLSCA
	c.Limits.ShutdownTimeout = from.Limits.ShutdownTimeout
	if c.Node.TLSCert != "" && from.Node.TLSCert != "" {
		c.Node.TLSCert, c.Node.TLSKey = from.Node.TLSCert, from.Node.TLSKey
	}
	c.Pools = slices.Clone(c.Pools)
	for _, f := range from.Pools {
		i := slices.IndexFunc(c.Pools, func(p PoolConfig) bool { return p.Prefix == f.Prefix })
		if i < 0 {
			continue
		}
		p := &c.Pools[i]
		p.ReadToken, p.WriteToken = f.ReadToken, f.WriteToken
		// Another server's credentials must not go to this one.
		if origin.SamePlace(p.Origin, f.Origin) && p.OriginEndpoint == f.OriginEndpoint {
			p.Origin, p.OriginHeaders = f.Origin, f.OriginHeaders
			p.OriginAccessKey, p.OriginSecretKey = f.OriginAccessKey, f.OriginSecretKey
		}
	}
	return c
}

// apply does all that can fail before it changes anything.
func (n *Node) apply(next Config) (err error) {
	var bundle *certs.Bundle
	if next.Node.TLSCert != "" {
		if bundle, err = certs.Load(next.certFiles()); err != nil {
			return err
		}
	}
	credentials := make([]*origin.Credentials, len(next.Pools))
	for i, p := range next.Pools {
		if p.Origin == "" {
			continue
		}
		if credentials[i], err = origin.ParseCredentials(p.Origin, p.OriginHeaders); err != nil {
			return fmt.Errorf("pool %q: %w", p.Prefix, err)
		}
	}
	file, err := accesslog.Open(next.Node.AccessLog)
	if err != nil {
		return fmt.Errorf("node.access_log: %w", err)
	}

	n.accessLog.Switch(file, next.Node.LogFormat == "json")
	n.certs.Replace(bundle)
	n.guard.Replace(next.guarded())
	if own, ok := next.Logger.Handler().(logHandler); ok {
		own.settings.set(next.Node)
	}
	for i, p := range next.Pools {
		o := n.origins[i+1]
		if o == nil {
			continue
		}
		o.SetCredentials(credentials[i])
		if o.IsS3() {
			o.SetKeys(p.OriginAccessKey, p.OriginSecretKey)
		}
	}
	return nil
}
