package store

import "github.com/elcache/elcache/store/internal/arena"

// PageID names the memory of one huge page, of PageSize bytes.
//
// Node only.
type PageID = arena.PageID

// PageSize is what the kernel keeps for as long as it needs any spliced byte of a page.
//
// Node only.
const PageSize = arena.PageSize

// AllowSplice reports whether a socket may be given data's own memory, or is to copy it. After
// true, the store never writes to that memory again. data may be any bytes, but if they are the
// store's, they must be pinned. admit is asked last, with the page that the kernel would keep.
//
// Node only.
func (s *Store) AllowSplice(data []byte, admit func(PageID) bool) bool {
	return s.arena.AllowSplice(data, admit)
}
