package arena

// A socket that is given memory instead of a copy may keep reading it for an unknown time. Even an
// empty send queue only means that the pages have moved to a local client's receive queue. So a
// spliced block is discarded when it is freed, which leaves the old memory to the kernel.

// The bits of blockState.sends. The others count how often the block has been copied.
const (
	spliceable = 1 << 31 // it is from Extend or AllocSpliceable
	wasSpliced = 1 << 30
)

// copiesBeforeSplice is how often a block is copied before it is spliced, if the system would have
// to refill it in small pages afterwards. That refill costs about as much as so many copies, so
// splicing pays only for a block that is sent often.
const copiesBeforeSplice = 32

// PageID names the physical memory that a page has now. It changes when the page is discarded.
type PageID uint64

// AllowSplice reports whether the caller may splice data to a socket instead of copying it. If data
// lies in a block, the caller must have a reference to that block. admit has the last word.
func (a *Arena) AllowSplice(data []byte, admit func(PageID) bool) bool {
	offset := address(data) - address(a.mem)
	if offset >= uintptr(len(a.mem)) || len(data) == 0 || int(offset%BlockSize)+len(data) > BlockSize || !a.maySplice.Load() {
		return false
	}
	b := Block(offset / BlockSize)
	p, state := a.pages.of(b), &a.blocks[b].sends
	sends := state.Load()
	if sends&spliceable == 0 {
		return false
	}
	refillsAtOnce := a.hasHugePages && p.oneChunk.Load()
	if sends&^spliceable < copiesBeforeSplice && !refillsAtOnce {
		state.Add(1)
		return false
	}
	if !admit(PageID(p.number)<<32 | PageID(p.discards.Load())) {
		return false
	}
	if sends&wasSpliced == 0 {
		state.Or(wasSpliced)
	}
	return true
}

// dueForDiscard returns the blocks of p to discard now that some have been freed.
func (a *Arena) dueForDiscard(p *page) blockMask {
	switch {
	case p.stale == 0:
		return 0
	case p.free() == wholePage:
		return wholePage
	case p.oneChunk.Load() && a.pages.stale <= a.slack:
		return 0 // a reader has the rest pinned, and the page is cheaper to refill whole
	}
	return p.stale
}
