package origin

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestRetries(t *testing.T) {
	t.Parallel()
	o := originOf(t, inTurn(reset, canned(http.StatusServiceUnavailable, nil), canned(http.StatusTooManyRequests, nil), tagged()))
	wantRange(t, o, version1(), 0, 10)
	wantCounters(t, o, Counters{Requests: 4, Bytes: 10, Retries: 3})

	o = originOf(t, canned(http.StatusForbidden, nil))
	_, _, err := readAll(t, o)
	wantError(t, err, ErrFailed, "403 Forbidden")
	wantCounters(t, o, Counters{Requests: 1, Errors: 1})
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	o := originOf(t, inTurn(canned(http.StatusTooManyRequests, nil, "Retry-After", "1"), tagged()))
	start := time.Now()
	if stat(t, o); time.Since(start) < time.Second {
		t.Errorf("tried again after %v", time.Since(start))
	}
	for _, wait := range []string{"3600", "99999999999999999999", aDayOn} {
		o := originOf(t, canned(http.StatusServiceUnavailable, nil, "Retry-After", wait, "Date", longAgo))
		_, err := o.Stat(t.Context(), []byte("a"))
		wantError(t, err, ErrFailed, "503", "asked for a wait")
		_, err = o.Stat(t.Context(), []byte("a")) // the wait holds for later calls too
		wantError(t, err, ErrFailed, "503", "asked for a wait")
		wantCounters(t, o, Counters{Requests: 1, Errors: 2})
	}
}

func TestOnlyA429HoldsBackOtherObjects(t *testing.T) {
	t.Parallel()
	for status, held := range map[int]bool{http.StatusTooManyRequests: true, http.StatusServiceUnavailable: false} {
		o := originOf(t, inTurn(canned(status, nil, "Retry-After", "3600"), tagged()))
		_, err := o.Stat(t.Context(), []byte("a"))
		wantError(t, err, ErrFailed)
		if _, err := o.Stat(t.Context(), []byte("b")); (err != nil) != held {
			t.Errorf("after a %d, another object gives %v", status, err)
		}
	}
}

func TestSilenceIsWaitedOutOnce(t *testing.T) {
	t.Parallel()
	o := open(t, Options{Timeout: shortTimeout, URL: serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hung" {
			hang(w, r)
		} else {
			tagged()(w, r)
		}
	}).URL})
	hung := []byte("hung")
	if err := o.StillDown(t.Context(), hung); err != nil || o.Counters().Requests != 0 {
		t.Errorf("before any silence: %v, %+v", err, o.Counters())
	}
	_, err := o.Stat(t.Context(), hung)
	wantError(t, err, ErrTimeout)
	before := o.Counters().Requests
	if wantError(t, o.StillDown(t.Context(), hung), ErrTimeout); o.Counters().Requests > before+1 {
		t.Errorf("the probe was tried again: %+v", o.Counters())
	}
	o.timeout = time.Minute // so that a busy machine is not taken for silence
	if err := o.StillDown(t.Context(), []byte("a")); err != nil {
		t.Errorf("an object that is answered for: %v", err)
	}
}

func TestAnOutageIsRetriedOnce(t *testing.T) {
	t.Parallel()
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/up") {
			tagged()(w, r)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	_, err := o.Stat(t.Context(), []byte("a"))
	wantError(t, err, ErrFailed)
	wantError(t, o.StillDown(t.Context(), []byte("b")), ErrFailed, "502")
	wantCounters(t, o, Counters{Requests: maxTries + 1, Retries: maxTries - 1, Errors: 2})
	if err := errors.Join(o.StillDown(t.Context(), []byte("up")), o.StillDown(t.Context(), []byte("b"))); err != nil {
		t.Errorf("after an answer: %v", err)
	}
}

func TestAnOriginThatIsDown(t *testing.T) {
	t.Parallel()
	// Its connections are refused, and no other server can take its port.
	o := open(t, Options{URL: "http://" + refusingAddress(t)})
	_, err := o.Stat(t.Context(), []byte("a"))
	wantError(t, err, ErrFailed, o.String(), "refused")
	wantError(t, err, wire.CodeUnavailable)
	wantCounters(t, o, Counters{Requests: maxTries, Retries: maxTries - 1, Errors: 1})
}

func TestASilentOrigin(t *testing.T) {
	t.Parallel()
	for name, h := range map[string]http.HandlerFunc{
		"before the headers": hang,
		"before the body":    after(0, tagged(), hang),
		"within the body":    after(10, tagged(), hang),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := open(t, Options{URL: serve(t, h).URL, Timeout: shortTimeout})
			_, err := readRange(t, o, version1(), 0, size)
			wantError(t, err, ErrTimeout, o.String())
			_, _, err = readAll(t, o)
			wantError(t, err, ErrTimeout, o.String())
			if c := o.Counters(); wire.CodeOf(err) != wire.CodeUnavailable || c.Requests > 2*maxTimeouts || c.Errors != 2 {
				t.Errorf("got %v, and counted %+v", err, c)
			}
		})
	}
}

func TestASlowConsumerIsNotSilence(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	dawdle := func(body io.Reader) error {
		if _, err := io.CopyN(io.Discard, body, 10); err != nil {
			return err
		}
		time.Sleep(2*timeout + 100*time.Millisecond)
		_, err := io.Copy(io.Discard, body)
		return err
	}
	o := open(t, Options{URL: serve(t, tagged()).URL, Timeout: timeout})
	errs := make(chan error)
	go func() { errs <- withRange(t, o, version1(), 0, size, dawdle) }()
	go func() {
		errs <- withWhole(t, o, Object{}, func(_ Object, body io.Reader) error { return dawdle(body) })
	}()
	if a, b := <-errs, <-errs; a != nil || b != nil {
		t.Error(a, b)
	}
	wantCounters(t, o, Counters{Requests: 2, Bytes: 2 * size})
}

func TestABrokenRangeIsResumed(t *testing.T) {
	t.Parallel()
	o := originOf(t, after(70_000, tagged(), reset))
	wantRange(t, o, version1(), 1, size-1)
	wantCounters(t, o, Counters{Requests: 5, Bytes: size - 1, Retries: 4})

	noRanges := ignoring(tagged(), "Range")
	wantRange(t, originOf(t, inTurn(after(1000, noRanges, reset), noRanges)), version1(), 0, size)

	early := canned(http.StatusPartialContent, content()[:5], "ETag", `"1"`, "Content-Range", "bytes 0-9/300000")
	wantRange(t, originOf(t, inTurn(early, tagged())), version1(), 0, 10)
}

func TestAChangeDuringARange(t *testing.T) {
	t.Parallel()
	o := originOf(t, inTurn(after(1000, tagged(), reset), ignoring(file(make([]byte, size), "ETag", `"2"`), "If-Match")))
	got, err := readRange(t, o, version1(), 0, size)
	wantError(t, err, ErrChanged)
	if !bytes.Equal(got, content()[:1000]) {
		t.Errorf("got %d bytes, want the first 1000 of the old version", len(got))
	}
}

func TestBodiesThatAreAlwaysCutShort(t *testing.T) {
	t.Parallel()
	var group sync.WaitGroup
	errs := make([]error, 3)
	ranged, chunked := originOf(t, after(10, tagged(), reset)), originOf(t, after(10, canned(http.StatusOK, content()), reset))
	group.Go(func() { _, errs[0] = readRange(t, ranged, version1(), 0, size) })
	group.Go(func() { _, _, errs[1] = readAll(t, ranged) })
	group.Go(func() { _, _, errs[2] = readAll(t, chunked) })
	group.Wait()
	for _, err := range errs {
		wantError(t, err, ErrFailed, "broke off")
	}
}

func TestReadAllStartsOver(t *testing.T) {
	t.Parallel()
	o := originOf(t, inTurn(after(1000, tagged(), reset), file([]byte("new"))))
	if obj := wantAll(t, o, []byte("new")); obj.Size != 3 {
		t.Errorf("got %+v", obj)
	}
}

func TestCancelAndClose(t *testing.T) {
	arrived := make(chan struct{})
	o := originOf(t, func(w http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		hang(w, r)
	})
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-arrived; cancel(); <-arrived; o.Close() }()
	_, err := o.Stat(ctx, []byte("a"))
	wantError(t, err, context.Canceled)
	for range 2 { // one in flight, and one too late
		_, err = o.Stat(t.Context(), []byte("a"))
		wantError(t, err, ErrFailed, "closed")
	}
	wantCounters(t, o, Counters{Requests: 2})
}

func TestStatPassesTheDownloadsThatFillTheCap(t *testing.T) {
	const concurrency, downloads = 3, 8
	o := open(t, Options{URL: serve(t, tagged()).URL, Concurrency: concurrency})
	entered, finish := make(chan struct{}, downloads), make(chan struct{})
	var group sync.WaitGroup
	for range downloads {
		group.Go(func() {
			if err := withRange(t, o, version1(), 0, size, func(io.Reader) error {
				entered <- struct{}{}
				<-finish
				return nil
			}); err != nil {
				t.Error(err)
			}
		})
	}
	for range concurrency - 1 {
		<-entered
	}
	_, err := o.Stat(t.Context(), []byte("a"))
	if c := o.Counters(); err != nil || c.Requests != concurrency {
		t.Errorf("got %v, and counted %+v", err, c)
	}
	close(finish)
	group.Wait()
	if o.slots.small+o.slots.large != 0 {
		t.Error("a slot was not released")
	}
}

func TestTheQueueWaitsOnlyWhileItMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const timeout = 20 * time.Second
		s := newSlots(1)
		acquire := func(p Priority) error {
			_, err := s.acquire(t.Context(), p.Fixed, time.Now().Add(timeout), timeout)
			return err
		}
		if err := acquire(Small); err != nil {
			t.Fatal(err)
		}
		go func() {
			for range 6 {
				time.Sleep(10 * time.Second)
				s.progress()
			}
		}()
		start := time.Now()
		wantError(t, acquire(Awaited), ErrTimeout)
		if got := time.Since(start); got != time.Minute+timeout {
			t.Errorf("waited for %v", got)
		}
		s.release(false)
		if err := acquire(Awaited); err != nil {
			t.Errorf("the failed wait kept a place: %v", err)
		}
	})
}

// refusingAddress returns the address of a socket that is bound and does not listen.
func refusingAddress(t *testing.T) string {
	t.Helper()
	near, err := net.Dial("tcp", serve(t, hang).Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = near.Close() })
	return near.LocalAddr().String()
}
