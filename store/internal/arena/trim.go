package arena

import "fmt"

// Idle returns the number of free blocks that are still resident.
func (a *Arena) Idle() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.pages.idle + a.pages.stale
}

// Trim gives the system the blocks that have been free since the last Trim, or with
// all set, every free block.
func (a *Arena) Trim(all bool) error {
	a.trimming.Lock()
	defer a.trimming.Unlock()
	// The kernel would fill the gaps again to make huge pages. So Trim turns huge pages off until
	// the arena next grows, and clears the gaps that the kernel may have filled already.
	a.mu.Lock()
	refilled := a.huge && (!a.grew || a.hasDue(all))
	if refilled {
		a.huge = false
		useHugePages(a.mem, false)
	}
	a.grew = false
	a.mu.Unlock()

	for next := 0; next < len(a.pages.all); {
		p, leaving := a.nextDue(next, all, refilled)
		if err := a.giveBack(p, leaving); err != nil {
			return err
		}
		next = int(p.number) + 1
	}
	return nil
}

func (p *page) due(all bool) blockMask {
	if all {
		return p.idle | p.stale
	}
	return p.aged | p.stale
}

// hasDue reports whether a Trim would leave a gap in some page.
func (a *Arena) hasDue(all bool) bool {
	for _, l := range []pageList{mixedPages, fillingPages} {
		for at := a.pages.heads[l]; at != 0; at = a.pages.all[at-1].next {
			if a.pages.all[at-1].due(all) != 0 {
				return true
			}
		}
	}
	return false
}

// nextDue starts the next period for some pages from the given one on. It returns the last
// of them, which alone may have blocks to give back.
func (a *Arena) nextDue(from int, all, refilled bool) (p *page, leaving blockMask) {
	const pagesPerLock = 256
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := from; i < min(from+pagesPerLock, len(a.pages.all)) && leaving == 0; i++ {
		p = &a.pages.all[i]
		leaving = p.due(all)
		if p.absent != wholePage && (refilled || leaving|p.absent == wholePage) {
			leaving |= p.absent
		}
		a.pages.withdraw(p, leaving)
		p.aged = p.idle
	}
	return p, leaving
}

// giveBack discards blocks that have been withdrawn.
func (a *Arena) giveBack(p *page, leaving blockMask) (err error) {
	if leaving == 0 {
		return nil
	}
	for rest := leaving; rest != 0 && err == nil; {
		first, count := rest.takeRun()
		err = discard(a.mem[int(p.block(first))*BlockSize:][:count*BlockSize])
	}
	p.discards.Add(1)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pages.unlist(p)
	defer a.pages.enlist(p)
	for leaving != 0 {
		i := leaving.takeLowest()
		switch sends := &a.blocks[p.block(i)].sends; {
		case err == nil:
			sends.Store(0)
			p.absent |= 1 << i
		case sends.Load()&wasSpliced != 0:
			p.stale |= 1 << i
		default:
			p.idle |= 1 << i
		}
	}
	if err != nil {
		a.maySplice.Store(false)
		return fmt.Errorf("give free memory back to the system: %w", err)
	}
	return nil
}
