// Command elcache-cli stores, reads and inspects values in ElCache, and manages
// its nodes. docs/reference/cli.md is its manual.
package main

import (
	"os"

	"github.com/elcache/elcache/tools/elcache-cli/internal/cli"
)

func main() { os.Exit(cli.Main()) }
