// A program in another module, which runs a node in the directory in its argument.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
)

func main() {
	cfg := node.DefaultConfig()
	cfg.Node.Listen, cfg.Node.HTTP, cfg.Disk.Dir = "127.0.0.1:0", "", os.Args[1]
	n, err := node.Start(cfg)
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.New(client.Config{Addresses: []string{n.Addr()}})
	if err != nil {
		log.Fatal(err)
	}
	_, putErr := c.Put(context.Background(), "k", []byte("embedded"))
	value, getErr := c.Get(context.Background(), "k")
	if err := errors.Join(putErr, getErr, c.Close(), n.Close()); err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(value))
}
