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
// docs/contributing.md has the steps for adding a setting.
package node
