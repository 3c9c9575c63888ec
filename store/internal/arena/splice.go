package arena

// A socket that is given memory instead of a copy keeps reading it for a time that nobody can
// tell: an empty send queue only means that a local client's receive queue has it. So spliced
// blocks are discarded when they are freed, which leaves the old memory to the kernel.

// The bits of blockState.sends. The others count how often the block has been copied.
const (
	writeOnce  = 1 << 31 // it is from Extend
	wasSpliced = 1 << 30
)

// copiesBeforeSplice is for a block that would have to be refilled in small pages. That costs
// about as much as so many copies, so only a block that has had them is likely to repay it.
const copiesBeforeSplice = 32

// PageID names the memory that a page has now. The kernel keeps all of it for as long as it needs any.
type PageID uint64

// AllowSplice reports whether the kernel may be given data's own memory to send, or is to copy
// it. The caller has a reference to data's block, if it lies in one. Last of all, admit is asked.
func (a *Arena) AllowSplice(data []byte, admit func(PageID) bool) bool {
	offset := address(data) - address(a.mem)
	if offset >= uintptr(len(a.mem)) || len(data) == 0 || int(offset%BlockSize)+len(data) > BlockSize || !a.maySplice.Load() {
		return false
	}
	b := Block(offset / BlockSize)
	p, state := a.pages.of(b), &a.blocks[b].sends
	sends := state.Load()
	if sends&writeOnce == 0 {
		return false
	}
	refillsAtOnce := a.hasHugePages && p.oneChunk.Load()
	if sends&^writeOnce < copiesBeforeSplice && !refillsAtOnce {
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
