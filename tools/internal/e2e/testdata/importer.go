// A program in another module, which uses the node at the address in its argument.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/elcache/elcache/client"
)

func main() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Config{Addresses: os.Args[1:]})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if _, err := c.Put(ctx, "greeting", []byte("hello, world")); err != nil {
		log.Fatal(err)
	}
	word, err := c.Get(ctx, "greeting", client.Range(7, 5))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(word))
}
