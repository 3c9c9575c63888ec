package recordlog

// The functions here keep the index, the write buffer and the log's totals consistent.
// Their callers hold Log.mu.

// sweepStep is how many entries a walk of the index visits before it releases the lock.
const sweepStep = 8192

func (l *Log) locOf(e *entry) Loc { return Loc{e.hash, e.pos(l.tail), e.size()} }

// entryAt returns the entry that points at the given record, or nil.
func (l *Log) entryAt(hash uint64, pos int64) (*entry, int) {
	if e, i := l.index.find(hash); e != nil && e.pos(l.tail) == pos {
		return e, i
	}
	return nil, 0
}

// count adds e to the log's totals if sign is 1, and subtracts it if sign is -1.
func (l *Log) count(e *entry, sign int) {
	if e.live() {
		l.records += sign
		l.liveCost += int64(sign) * recordCost(e.size())
	} else if e.state() == tombstoneDeferred {
		l.deferred += sign
	}
}

// setDead takes the i-th entry from the policy and puts it in s, which is not live.
func (l *Log) setDead(i int, s state) {
	e := l.index.at(i)
	l.index.ranks.Withdraw(i)
	l.count(e, -1)
	e.setState(s)
	l.count(e, 1)
}

// setLive makes the i-th entry stand for the new live record at pos.
func (l *Log) setLive(i int, pos int64, sum summary) {
	e := l.index.at(i)
	l.index.ranks.Withdraw(i)
	l.count(e, -1)
	e.place, e.expiry = place(pos, sum.size, live), sum.expiry
	l.count(e, 1)
	l.index.ranks.Admit(i)
	l.index.trackExpiry(i)
}

func (l *Log) remove(i int) {
	l.count(l.index.at(i), -1)
	l.index.remove(i)
	l.Account.Index.Add(-EntryCost)
}

func (l *Log) clearIndex() {
	l.Account.Index.Add(-EntryCost * int64(l.index.len()))
	l.records, l.liveCost, l.deferred = 0, 0, 0
	if l.index.len() > 0 {
		l.index.close()
		l.index = newIndex(l.Arena, l.index.ranks)
	}
}

// assignPosition moves the tail past the last record in the buffer, which starts at offset
// at, and returns the record's position. The caller has reserved its cost.
func (l *Log) assignPosition(at int) (pos int64) {
	record := l.filling.data[at:]
	pos, l.tail = l.tail, l.tail+int64(len(record))
	l.salt.sealHeader(record, pos)
	l.filling.cost += recordCost(len(record))
	l.cost += recordCost(len(record))
	return pos
}

// addTombstone marks the i-th entry dead and buffers its tombstone. If the buffer or the
// disk budget has no room, it returns false and defers the tombstone to a later Flush. The
// entry is dead either way, so an invalidation never fails or waits.
func (l *Log) addTombstone(i int) bool {
	e := l.index.at(i)
	if e.state() == tombstoneBuffered {
		return true
	}
	at := len(l.filling.data)
	if at >= l.bufferSize()+tombstoneRoom || !l.Account.Disk.Take(recordCost(headerSize), l.CopyRoom()) {
		l.setDead(i, tombstoneDeferred)
		return false
	}
	l.setDead(i, tombstoneBuffered)
	l.filling.data = appendHeader(l.filling.data, summary{hash: e.hash, size: headerSize})
	l.filling.tombstones++
	e.place = place(l.assignPosition(at), headerSize, tombstoneBuffered)
	return true
}

// bufferDeferred searches a part of the index for deferred tombstones, and buffers them. It
// returns false if one still does not fit.
func (l *Log) bufferDeferred() bool {
	for n := 0; n < sweepStep && l.deferred > 0; n++ {
		if l.deferredCursor <= 0 || l.deferredCursor > l.index.len() {
			l.deferredCursor = l.index.len()
		}
		if i := l.deferredCursor - 1; l.index.at(i).state() == tombstoneDeferred && !l.addTombstone(i) {
			return false
		}
		l.deferredCursor--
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
