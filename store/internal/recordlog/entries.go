package recordlog

// The functions here keep the index, the buffer and their sums in step. Their
// callers hold Log.mu.

// sweepStep is how many entries a walk of the index visits in one hold of the lock.
const sweepStep = 8192

func (l *Log) locOf(e *entry) Loc { return Loc{e.hash, e.pos(l.tail), e.size()} }

// entryAt returns the entry that points at the given record, or nil.
func (l *Log) entryAt(hash uint64, pos int64) (*entry, int) {
	if e, i := l.index.find(hash); e != nil && e.pos(l.tail) == pos {
		return e, i
	}
	return nil, 0
}

func (l *Log) count(e *entry, sign int) {
	if e.live() {
		l.records += sign
		l.liveCost += int64(sign) * recordCost(e.size())
	} else if e.state() == owed {
		l.owed += sign
	}
}

func (l *Log) setDead(i int, s state) {
	e := l.index.at(i)
	l.index.ranks.Withdraw(i)
	l.count(e, -1)
	e.setState(s)
	l.count(e, 1)
}

// point makes the i-th entry stand for the new live record at pos.
func (l *Log) point(i int, pos int64, sum summary) {
	e := l.index.at(i)
	l.index.ranks.Withdraw(i)
	l.count(e, -1)
	e.place, e.expiry = place(pos, sum.size, live), sum.expiry
	l.count(e, 1)
	l.index.ranks.Admit(i)
	l.index.schedule(i)
}

func (l *Log) remove(i int) {
	l.count(l.index.at(i), -1)
	l.index.remove(i)
	l.Account.Index.Add(-EntryCost)
}

func (l *Log) clearIndex() {
	l.Account.Index.Add(-EntryCost * int64(l.index.len()))
	l.records, l.liveCost, l.owed = 0, 0, 0
	if l.index.len() > 0 {
		l.index.close()
		l.index = newIndex(l.Arena, l.index.ranks)
	}
}

// push gives the record at the end of the buffer, from offset at on, its
// position. Its cost has been taken.
func (l *Log) push(at int) (pos int64) {
	record := l.filling.data[at:]
	pos, l.tail = l.tail, l.tail+int64(len(record))
	l.salt.sealHeader(record, pos)
	l.filling.cost += recordCost(len(record))
	l.cost += recordCost(len(record))
	return pos
}

// kill buffers a tombstone for the i-th entry, and reports whether there was room. If there
// was none, the tombstone is owed.
func (l *Log) kill(i int) bool {
	e := l.index.at(i)
	if e.state() == buried {
		return true
	}
	at := len(l.filling.data)
	if at >= l.bufferSize()+tombstoneRoom || !l.Account.Disk.Take(recordCost(headerSize), l.CopyRoom()) {
		l.setDead(i, owed)
		return false
	}
	l.setDead(i, buried)
	l.filling.data = appendHeader(l.filling.data, summary{hash: e.hash, size: headerSize})
	l.filling.tombstones++
	e.place = place(l.push(at), headerSize, buried)
	return true
}

// pay looks at some entries for owed tombstones. It returns false if it found
// one that does not fit.
func (l *Log) pay() bool {
	for n := 0; n < sweepStep && l.owed > 0; n++ {
		if l.owedCursor <= 0 || l.owedCursor > l.index.len() {
			l.owedCursor = l.index.len()
		}
		if i := l.owedCursor - 1; l.index.at(i).state() == owed && !l.kill(i) {
			return false
		}
		l.owedCursor--
	}
	return true
}

// sweep visits a step's worth of entries below the cursor, from the top down,
// and returns the next cursor. visit may remove the entry that it is given.
func (l *Log) sweep(cursor int, visit func(e *entry, i int)) int {
	cursor = min(cursor, l.index.len())
	for end := max(cursor-sweepStep, 0); cursor > end; cursor-- {
		visit(l.index.at(cursor-1), cursor-1)
	}
	return cursor
}
