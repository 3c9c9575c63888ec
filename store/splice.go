package store

import "github.com/elcache/elcache/store/internal/arena"

// PageID names the memory of one huge page, of PageSize bytes.
//
// Node only.
type PageID = arena.PageID

// PageSize is the size of a huge page. The kernel keeps a whole page for as long as a socket needs
// any spliced byte of it.
//
// Node only.
const PageSize = arena.PageSize

// AllowSplice reports whether the caller may splice data to a socket instead of copying it. If so,
// the store never writes to that memory again. data may be any bytes, but if they are the store's,
// they must be pinned. admit has the last word, and is given the page that the kernel would keep.
//
// Node only.
func (s *Store) AllowSplice(data []byte, admit func(PageID) bool) bool {
	return s.arena.AllowSplice(data, admit)
}
