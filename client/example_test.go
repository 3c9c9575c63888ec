package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
)

// exampleNode starts a node for an example to talk to.
func exampleNode() (address string, stop func()) {
	n, err := node.Start(nodeConfig())
	check(err)
	return n.Addr(), func() { check(n.Close()) }
}

// exampleClient returns a client of a node of its own.
func exampleClient() (c *client.Client, stop func()) {
	address, stopNode := exampleNode()
	c, err := client.New(client.Config{Addresses: []string{address}})
	check(err)
	return c, func() {
		check(c.Close())
		stopNode()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	address, stop := exampleNode()
	defer stop()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	c, err := client.Dial(ctx, client.Config{Addresses: []string{address}})
	check(err)
	defer func() { check(c.Close()) }()

	_, err = c.Put(ctx, "greeting", []byte("hello, world"), client.TTL(time.Hour))
	check(err)
	word, err := c.Get(ctx, "greeting", client.Range(7, 5))
	check(err)
	fmt.Println(string(word))

	_, err = c.Get(ctx, "farewell")
	fmt.Println(errors.Is(err, client.ErrNotFound))
	// Output:
	// world
	// true
}

func ExampleClient_Open() {
	c, stop := exampleClient()
	defer stop()
	ctx := context.Background()

	_, err := c.PutFrom(ctx, "table", strings.NewReader("many rows, then a footer"))
	check(err)

	r, err := c.Open(ctx, "table")
	check(err)
	defer func() { check(r.Close()) }()
	_, err = r.Seek(-6, io.SeekEnd)
	check(err)
	_, err = io.Copy(os.Stdout, r)
	check(err)
	// Output: footer
}

// Read a value, and replace it only if nobody else has meanwhile.
func ExampleIfVersion() {
	c, stop := exampleClient()
	defer stop()
	ctx := context.Background()

	_, err := c.Put(ctx, "leader", []byte("a"), client.IfAbsent())
	check(err)

	info, err := c.Stat(ctx, "leader")
	check(err)
	old, err := c.Get(ctx, "leader", client.AtVersion(info.Version))
	check(err)
	for _, name := range []string{"b", "c"} {
		_, err := c.Put(ctx, "leader", []byte(name), client.IfVersion(info.Version))
		fmt.Printf("%s replaces %s: conflict %v\n", name, old, errors.Is(err, client.ErrConflict))
	}
	// Output:
	// b replaces a: conflict false
	// c replaces a: conflict true
}
