// Package node runs an ElCache node: the store, the cluster, and the ELCA, HTTP and S3 servers.
// Any program can embed a node, and many nodes fit in one process.
//
// Take a [Config] from [DefaultConfig] or [LoadConfig], and pass it to [Start]. [Node.Reload]
// changes some settings while the node runs. [Node.Close] stops it; call [Node.FinishTransfers]
// first to let running transfers end.
//
// # For contributors
//
// This package only checks the settings and connects the parts, which are in internal/. Read
// node.go first: it starts the parts in order, and stop.go stops them in reverse.
//
// To add a setting:
//
//  1. Add a field with a toml tag to its section in config.go. That makes it a key in the file,
//     an ELCACHE_ variable (except in a pool) and a line of elcached --check. The field's type
//     decides its syntax, and int64 means a size: see internal/settings.
//  2. Give it its default in defaultConfig (config_load.go), or for a pool in PoolConfig.inherit
//     (config_resolve.go). A zero must keep the old behaviour, since programs build a Config in code.
//  3. Check its range in its section's method of checker (config_check.go).
//  4. Pass it to the part that uses it, in options.go or node.go.
//  5. Add it to elcache.toml, at its default and in the order of the fields, and to
//     docs/reference/configuration.md. go test ./node -run TestConfig checks both.
//
// If it can change without a restart, also copy it in Config.withReloadable and put it in force
// in Node.apply (reload.go). If it is a pool's setting that all members must agree on, see
// sharedSettings (options.go).
package node
