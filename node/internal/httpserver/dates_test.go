package httpserver

import (
	"math/rand/v2"
	"net/http"
	"testing"
	"time"
)

// A write is stamped, and can be read up to the delay later. Whatever date a reader is
// given before that must not validate it.
func TestNoDateValidatesALaterWrite(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	within := func(d time.Duration) time.Duration { return time.Duration(r.Int64N(int64(d/250))) * 250 }
	for range 20_000 {
		first := Modified{time.Unix(1e9, 125).Add(within(time.Second))}
		second := Modified{first.At.Add(250 + within(3*time.Second))}
		now := second.At.Add(clusterDateDelay - 250 - within(3*time.Second))
		date := first.Header(now, false)
		if changed, ok := second.Since([]string{date}); !ok || !changed || second.is(date) {
			t.Fatalf("written at %v and read at %v, its date %s validates a write at %v", first.At, now, date, second.At)
		}
		date = first.Header(first.At.Add(time.Second+clusterDateDelay), false)
		if changed, ok := first.Since([]string{date}); !ok || changed || !first.is(date) {
			t.Fatalf("the date %s does not validate a write at %v", date, first.At)
		}
	}
}

func TestAnOriginsDateIsGivenAsItIs(t *testing.T) {
	at := time.Unix(1e9, 0)
	if got := (Modified{at}).Header(at, false); got != "Sun, 09 Sep 2001 01:46:40 GMT" {
		t.Errorf("got %s", got)
	}
	if got := (Modified{at.Add(time.Hour)}).Header(at, false); got != "Sun, 09 Sep 2001 01:46:40 GMT" {
		t.Errorf("a date in the future is given as %s", got)
	}
}

func TestAppendDateAgreesWithFormat(t *testing.T) {
	zone := time.FixedZone("east", 5*3600)
	for seconds := int64(-7e10); seconds < 3e11; seconds += 99_999_989 {
		at := time.Unix(seconds, 0).In(zone)
		if got, want := string(appendDate(nil, at)), at.UTC().Format(http.TimeFormat); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}
