package store_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A store is a local cache that is still warm after a restart.
func Example() {
	dir, err := os.MkdirTemp("", "cache")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	ctx, options := context.Background(), store.Options{Memory: 64 << 20, Disk: 1 << 30, Dir: dir}

	s, err := store.Open(options)
	check(err)
	_, err = s.Put(ctx, []byte("greeting"), strings.NewReader("hello, world"), store.PutOptions{TTL: time.Hour})
	check(err)
	check(s.Close())

	s, err = store.Open(options)
	check(err)
	r, err := s.Get(ctx, []byte("greeting"), wire.Range{Offset: 7, Length: 5})
	check(err)
	text, err := io.ReadAll(r.Stream(ctx))
	check(errors.Join(err, r.Close()))
	fmt.Printf("%s, from %v\n", text, r.Tier())

	_, err = s.Get(ctx, []byte("absent"), wire.Range{})
	fmt.Println("a miss:", errors.Is(err, wire.CodeNotFound))
	check(s.Close())
	// Output:
	// world, from disk
	// a miss: true
}
