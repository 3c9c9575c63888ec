package policy

// A question is a choice between a newcomer and an incumbent that auto faces
// again and again.
type question uint8

const (
	newOrUnread       question = iota // the entry that leaves the window, or the oldest unread one
	newOrProven                       // the same, or the oldest proven one
	returningOrOldest                 // an entry that is back soon after its eviction, or the oldest of all
	onceOrOften                       // the oldest entry that was used again once, or the oldest that was used more
	newOrWindow                       // an entry that is arriving, or the oldest in the window
	questions
)

// prior returns the lead that newcomers start with, and the share of what has been learnt that is
// lost with each trial that ends undecided. Giving up proven entries needs the most evidence. A
// long loop leaves most trials of unread entries undecided, so for that question the few decided
// ones must fade slowly.
func (q question) prior() (lead, fade float64) {
	switch q {
	case newOrUnread:
		return 0.1, 0.002
	case newOrProven:
		return -0.4, 0.04
	case newOrWindow: // only a loop gets beyond this
		return 0.5, 0.002
	case returningOrOldest:
		return 0.4, 0.02
	}
	return 0.35, 0.002
}

const (
	openTrials = 256
	// trialsPerSize start for a question while its newcomers add up to the size.
	trialsPerSize = 64
	// trialWeight is the part of one result in the moving average.
	trialWeight = 0.03
	filterShift = 15
)

// trial is two entries, cached or not, that nobody has asked for since it began.
type trial struct {
	newcomer, incumbent uint64
	question            question
	open                bool
}

// trials answers the questions by watching samples of such pairs: the one that
// is asked for first was the one to keep.
type trials struct {
	lead     [questions]float64 // the average result, from -1 (incumbents) to 1 (newcomers)
	passed   [questions]float64 // the share of the size that has gone by since the last sample
	started  uint64
	searches int // since the filter was rebuilt
	pairs    [openTrials]trial
	filter   [1 << filterShift / 64]uint64 // has a bit set for each hash in an open trial
}

// margin returns by how much newcomers are ahead, with the prior.
func (t *trials) margin(q question) float64 {
	presumed, _ := q.prior()
	return t.lead[q] + presumed
}

func (t *trials) favourNew(q question) bool { return t.margin(q) > 0 }

// due reports whether to sample a newcomer that takes the given share of the size.
func (t *trials) due(q question, share float64) bool {
	t.passed[q] += share
	return t.passed[q]*trialsPerSize >= 1
}

func (t *trials) bit(hash uint64) (word *uint64, mask uint64) {
	i := hash * 0x9E3779B97F4A7C15 >> (64 - filterShift)
	return &t.filter[i/64], 1 << (i % 64)
}

func (t *trials) watch(p *trial) {
	for _, hash := range [...]uint64{p.newcomer, p.incumbent} {
		word, mask := t.bit(hash)
		*word |= mask
	}
}

// start replaces a trial at random, so that a few outlast even a very long loop.
func (t *trials) start(q question, newcomer, incumbent uint64) {
	t.passed[q] = 0
	t.started++
	p := &t.pairs[mix(t.started)%openTrials]
	if p.open {
		_, fade := p.question.prior()
		t.lead[p.question] *= 1 - fade
	}
	*p = trial{newcomer, incumbent, q, true}
	t.watch(p)
	if t.started%openTrials == 0 { // or the bits of ended trials would fill it
		t.rebuildFilter()
	}
}

func (t *trials) rebuildFilter() {
	clear(t.filter[:])
	t.searches = 0
	for i := range t.pairs {
		if t.pairs[i].open {
			t.watch(&t.pairs[i])
		}
	}
}

// see decides the open trials that a request for hash is part of.
func (t *trials) see(hash uint64) {
	word, mask := t.bit(hash)
	if *word&mask == 0 {
		return
	}
	for i := range t.pairs {
		switch p := &t.pairs[i]; {
		case !p.open:
		case p.newcomer == hash:
			t.decide(p, 1)
		case p.incumbent == hash:
			t.decide(p, -1)
		}
	}
	t.searches++
	if t.searches == 64 { // a hot key must not pay for an ended trial for ever
		t.rebuildFilter()
	}
}

func (t *trials) decide(p *trial, result float64) {
	p.open = false
	t.lead[p.question] += (result - t.lead[p.question]) * trialWeight
}
