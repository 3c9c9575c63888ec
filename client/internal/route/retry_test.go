package route

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

func newRouter(t *testing.T, addresses ...string) *Router {
	t.Helper()
	r := New(addresses, transport.Options{})
	t.Cleanup(r.Close)
	return r
}

// write sends a Put with what the router gives it.
func write(t *testing.T, r *Router, kind Kind) error {
	return r.Do(t.Context(), Request{Kind: kind}, func(link Link) error {
		put := wire.Put{Key: []byte("k"), Extras: wire.Extras{Incarnation: link.Incarnation, WriteID: link.WriteID}}
		_, err := link.Call(t.Context(), wire.TypePut, put.Append(nil))
		return err
	})
}

// attempts describes the IDs that the nodes received: a letter for each nonce, in
// order of appearance, and then a + if Retry is set. A - is a write without an ID.
func attempts(t *testing.T, nodes *fakenode.Cluster) string {
	t.Helper()
	var seen []wire.WriteID
	var words []string
	for _, put := range puts(t, nodes) {
		id := put.WriteID
		i := slices.IndexFunc(seen, func(s wire.WriteID) bool { return s.Nonce == id.Nonce })
		if i < 0 {
			i, seen = len(seen), append(seen, id)
		}
		if id.Clock != seen[i].Clock {
			t.Errorf("one nonce came with the clocks %d and %d", seen[i].Clock, id.Clock)
		}
		word := string(rune('a' + i))
		switch {
		case id.Nonce == 0:
			word = "-"
		case id.Retry:
			word += "+"
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func puts(t *testing.T, nodes *fakenode.Cluster) []wire.Put {
	t.Helper()
	var all []wire.Put
	for _, r := range nodes.Requests() {
		var put wire.Put
		if err := put.Parse(r.Payload); err != nil {
			t.Fatal(err)
		}
		all = append(all, put)
	}
	return all
}

// inTurn answers with each error in turn, and then with success. The clock moves
// on with every request.
func inTurn(answers ...error) fakenode.Script {
	return func(_ fakenode.Request, view *wire.Cluster) ([]byte, error) {
		view.Clock++
		if len(answers) == 0 {
			return nil, nil
		}
		next := answers[0]
		answers = answers[1:]
		return nil, next
	}
}

func unavailable(reason wire.Reason) error {
	return &wire.Error{Code: wire.CodeUnavailable, Reason: reason}
}

func TestWritesAreResentOnlyWhenThatIsSafe(t *testing.T) {
	var (
		broken      = fakenode.ErrHangUp
		noReason    = unavailable(0)
		inDoubt     = unavailable(wire.ReasonInDoubt)
		notApplied  = unavailable(wire.ReasonNotApplied)
		staleID     = unavailable(wire.ReasonStaleWriteID)
		restarted   = unavailable(wire.ReasonStaleIncarnation)
		conflict    = &wire.Error{Code: wire.CodeConflict, Reason: wire.ReasonCondition}
		oldRestart  = &wire.Error{Code: wire.CodeUnavailable, Message: "stale incarnation: send it again"}
		misleading  = &wire.Error{Code: wire.CodeUnavailable, Message: "stale incarnation", Reason: wire.ReasonInDoubt}
		diskInDoubt = &wire.Error{Code: wire.CodeInternal, Reason: wire.ReasonInDoubt}
	)
	const success, old, current = wire.Code(0), 0, 1
	for _, c := range []struct {
		name     string
		size     int
		protocol uint8
		kind     Kind
		answers  []error
		attempts string
		code     wire.Code
		inDoubt  bool
	}{
		{"a put to a lone node", 1, current, Write, nil, "a", success, false},
		{"an eviction has no ID", 3, current, WriteWithoutID, []error{broken}, "- -", success, false},
		{"a read is never in doubt", 3, current, Read, []error{broken, conflict}, "- -", wire.CodeConflict, false},

		{"a put outlives every kind of doubt", 3, current, Write, []error{broken, inDoubt, noReason}, "a a+ a+ a+", success, false},
		{"a put to old nodes too", 3, old, Write, []error{broken, noReason}, "a a+ a+", success, false},
		{"so does an append", 3, current, Once, []error{broken, inDoubt, noReason}, "a a+ a+ a+", success, false},
		{"an append to a lone node", 1, current, Once, []error{broken}, "a a+", success, false},
		{"an append to old nodes stops at a break", 3, old, Once, []error{broken}, "a", wire.CodeUnavailable, true},
		{"and at a refusal", 3, old, Once, []error{noReason}, "a", wire.CodeUnavailable, true},
		{"an unknown reason is doubt", 3, current, Write, []error{unavailable(99)}, "a a+", success, false},
		{"a reason outranks the text", 3, current, Write, []error{misleading}, "a a+", success, false},

		{"not applied adds no doubt", 3, old, Once, []error{notApplied, notApplied}, "a a a", success, false},
		{"nor removes any", 3, current, Write, []error{broken, notApplied}, "a a+ a+", success, false},
		{"refusals are bounded", 3, current, Once, slices.Repeat([]error{notApplied}, 9), "a a a a a a", wire.CodeUnavailable, false},
		{"a lone node is taken at its word", 1, current, Write, []error{notApplied}, "a", wire.CodeUnavailable, false},

		{"a stale incarnation keeps the ID", 3, current, Once, []error{restarted}, "a a", success, false},
		{"from an old node too", 3, old, Once, []error{oldRestart}, "a a", success, false},
		{"and keeps the doubt", 3, current, Write, []error{broken, restarted}, "a a+ a+", success, false},

		{"a stale ID is replaced", 3, current, Once, []error{notApplied, staleID, broken}, "a a b b+", success, false},
		{"on a lone node too", 1, current, Once, []error{staleID, staleID}, "a b c", success, false},
		{"for a bounded time", 1, current, Write, slices.Repeat([]error{staleID}, 20), "a b c d e f g h i", wire.CodeUnavailable, false},
		{"but never after doubt", 3, current, Write, []error{broken, staleID}, "a a+", wire.CodeUnavailable, true},

		{"a conflict is final", 3, current, Once, []error{conflict}, "a", wire.CodeConflict, false},
		{"a conflict after doubt is in doubt", 3, current, Once, []error{broken, conflict}, "a a+", wire.CodeConflict, true},
		{"any code can be in doubt", 3, current, Write, []error{diskInDoubt}, "a", wire.CodeInternal, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			nodes := fakenode.Start(t, c.size, c.protocol, inTurn(c.answers...))
			err := write(t, newRouter(t, nodes.Addresses[0]), c.kind)
			if got := attempts(t, nodes); got != c.attempts {
				t.Errorf("the attempts were %q, want %q", got, c.attempts)
			}
			asWanted := errors.Is(err, c.code) || (err == nil && c.code == success)
			if !asWanted || errors.Is(err, ErrInDoubt) != c.inDoubt {
				t.Errorf("got %v, want code %d with doubt %v", err, c.code, c.inDoubt)
			}
		})
	}
}

func TestAnIDHasTheLatestClock(t *testing.T) {
	nodes := fakenode.Start(t, 1, 1, inTurn(unavailable(wire.ReasonStaleWriteID)))
	if err := write(t, newRouter(t, nodes.Addresses...), Write); err != nil {
		t.Fatal(err)
	}
	sent := puts(t, nodes)
	if len(sent) != 2 || sent[0].WriteID.Clock != 100 || sent[1].WriteID.Clock != 101 {
		t.Errorf("sent %+v, want the clocks 100 and 101", sent)
	}
}

func TestOnlyLiveMembersMustKnowIDs(t *testing.T) {
	for state, want := range map[wire.State]string{
		wire.StateJoining: "a", wire.StateActive: "a", wire.StateLeaving: "a", wire.StateFailed: "a a+", wire.StateLeft: "a a+",
	} {
		nodes := fakenode.Start(t, 3, 1, inTurn(fakenode.ErrHangUp))
		nodes.Edit(func(view *wire.Cluster) { view.Members[2].State, view.Members[2].Traits.Protocol = state, 0 })
		err := write(t, newRouter(t, nodes.Addresses[0]), Once)
		if got := attempts(t, nodes); got != want || errors.Is(err, ErrInDoubt) != state.Live() {
			t.Errorf("with an old member that is %v: %q and %v, want %q", state, got, err, want)
		}
	}
}

func TestAnAppendInDoubtStopsAtADowngrade(t *testing.T) {
	nodes := fakenode.Start(t, 1, 1, func(_ fakenode.Request, view *wire.Cluster) ([]byte, error) {
		view.Members[0].Traits.Protocol = 0
		return nil, fakenode.ErrHangUp
	})
	err := write(t, newRouter(t, nodes.Addresses...), Once)
	if got := attempts(t, nodes); got != "a" || !errors.Is(err, ErrInDoubt) {
		t.Errorf("the attempts were %q, and the error %v", got, err)
	}
}

// The view says nothing of what a seed speaks that it does not list as live.
func TestAnAppendInDoubtGoesOnlyToLiveMembers(t *testing.T) {
	nodes := fakenode.Start(t, 3, 1, inTurn(fakenode.ErrHangUp, fakenode.ErrHangUp))
	nodes.Edit(func(view *wire.Cluster) { view.Members[2].State = wire.StateFailed })
	if err := write(t, newRouter(t, nodes.Addresses...), Once); err != nil {
		t.Fatal(err)
	}
	if slices.ContainsFunc(nodes.Requests(), func(r fakenode.Request) bool { return r.Node == 3 }) {
		t.Error("the failed member got the write")
	}
}

func TestASilentNodeIsLeftOnlyIfTheWriteIsSafe(t *testing.T) {
	stalled, closed := fmt.Errorf("stalled: %w", os.ErrDeadlineExceeded), fmt.Errorf("retired: %w", net.ErrClosed)
	for i, c := range []struct {
		kind Kind
		link Link
		err  error
		want step
	}{
		{Read, Link{}, stalled, tryNext},
		{Write, Link{Incarnation: 1}, stalled, giveUp},
		{WriteWithoutID, Link{Incarnation: 1}, stalled, giveUp},
		{Write, Link{}, closed, giveUp},
		{Write, Link{Incarnation: 1}, closed, tryNext},
		{Write, Link{atMostOnce: true}, stalled, tryNext},
		{Once, Link{atMostOnce: true}, closed, tryNext},
	} {
		h := retry{Request: Request{Kind: c.kind}}
		c.link.Conn = new(transport.Conn)
		if got := h.nextStep(c.link, c.err); got != c.want || h.inDoubt != (c.kind != Read) {
			t.Errorf("case %d: the step is %d with doubt %v, want %d", i, got, h.inDoubt, c.want)
		}
	}
}
