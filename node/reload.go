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

// Reload calls load, and puts in force those of its settings that can change while the node runs:
// tokens, certificates, origins' credentials, logging and Limits.ShutdownTimeout. It reads the
// files that they name again, and reopens the access log. For every other setting that has changed,
// it logs that a restart is needed.
//
// If Reload returns an error, which it also logs, nothing has changed.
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
	// Warnings are logged below, and only about the settings that come into force.
	wanted.Logger = slog.New(slog.DiscardHandler)
	wanted, err = wanted.resolve()
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil, errors.New("the node has stopped")
	}
	// The node will run with a mixture of old and new settings, so that is checked too. For
	// example, a file that moves to loopback and drops its tokens is valid, but the node would go
	// on listening on its public address without them.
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
		// If the origin's address has changed, the new credentials are for another server, and must
		// not be sent to the old one.
		if origin.SamePlace(p.Origin, f.Origin) && p.OriginEndpoint == f.OriginEndpoint {
			p.Origin, p.OriginHeaders = f.Origin, f.OriginHeaders
			p.OriginAccessKey, p.OriginSecretKey = f.OriginAccessKey, f.OriginSecretKey
		}
	}
	return c
}

// apply puts the reloadable settings of next in force. It first does everything that can fail, so
// that an error leaves the node unchanged.
func (n *Node) apply(next Config) (err error) {
	var bundle *certs.Bundle
	if next.Node.TLSCert != "" {
		bundle, err = certs.Load(next.certFiles())
		if err != nil {
			return err
		}
	}
	credentials := make([]*origin.Credentials, len(next.Pools))
	for i, p := range next.Pools {
		if p.Origin == "" {
			continue
		}
		credentials[i], err = origin.ParseCredentials(p.Origin, p.OriginHeaders)
		if err != nil {
			return fmt.Errorf("pool %q: %w", p.Prefix, err)
		}
	}
	file, err := accesslog.Open(next.Node.AccessLog)
	if err != nil {
		return fmt.Errorf("node.access_log: %w", err)
	}

	n.accessLog.Switch(file, next.Node.LogFormat == "json")
	n.certs.Replace(bundle)
	n.guard.Replace(next.authSecrets())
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
