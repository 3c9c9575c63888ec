package order

import (
	"sync"

	"github.com/elcache/elcache/store/internal/cpucache"
	"github.com/elcache/elcache/store/internal/table"
)

// Index is the log's index, whose entries are numbered from 0 without gaps.
type Index interface {
	// Describe returns an entry's hash and weight, which must not change while
	// the policy has it.
	Describe(i int) (hash uint64, weight int64)
}

// Records is the log's view of an Order, with a list node for each entry of the log's
// index. The log guards that index with the Order's lock, which it gets from Mutex and must
// hold when it calls any other method.
type Records struct{ o *Order }

// Records attaches an empty index.
func (o *Order) Records(index Index) Records {
	o.x.index = index
	return Records{o}
}

// Mutex returns the Order's lock.
func (r Records) Mutex() *sync.Mutex { return &r.o.mu }

func ref(i int) table.Ref { return table.Ref(i + 1) }

// Push adds the node of a new last entry, which is evictable until Admit.
func (r Records) Push() { r.o.x.records.Push(node{}) }

// Delete moves the last entry into the place of the i-th. Call it before the index does.
func (r Records) Delete(i int) {
	x := &r.o.x
	x.unlink(ref(i))
	if last := x.records.Pop(); i < x.records.Len() {
		*x.records.At(i) = last
		x.moved(ref(i))
	}
}

// Clear deletes all entries.
func (r Records) Clear() {
	for i := r.o.x.records.Len() - 1; i >= 0; i-- {
		r.Delete(i)
	}
}

// Admit hands an entry to the policy as a new one.
func (r Records) Admit(i int) { r.o.admit(ref(i)) }

// Withdraw takes an entry from the policy, which keeps no memory of it.
func (r Records) Withdraw(i int) { r.o.x.unlink(ref(i)) }

// Use counts a use of an entry.
func (r Records) Use(i int) { r.o.use(ref(i)) }

// Evictable reports whether the policy has given the entry up, or never had it.
func (r Records) Evictable(i int) bool { return r.o.evictable(ref(i)) }

// Kept sums up the entries that are not evictable.
func (r Records) Kept() Totals { return r.o.x.listed }

// Prefetch loads into the CPU's cache the nodes that relinking these entries will change.
func (r Records) Prefetch(entries []int) {
	x := &r.o.x
	for _, i := range entries {
		cpucache.Prefetch(x.records.At(i))
	}
	for _, i := range entries {
		if warmer, colder, _ := x.records.At(i).links(); warmer != 0 && colder != 0 {
			cpucache.Prefetch(x.node(warmer))
			cpucache.Prefetch(x.node(colder))
		}
	}
}
