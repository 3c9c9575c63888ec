package httpapi

import (
	"errors"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/wire"
)

func TestConditionsComeBeforeRanges(t *testing.T) {
	written := time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC)
	before, after := written.Add(-time.Hour).Format(http.TimeFormat), written.Add(time.Hour).Format(http.TimeFormat)
	for _, c := range []struct {
		header http.Header
		want   readPlan
	}{
		{http.Header{}, readPlan{status: 200}},
		{http.Header{"If-None-Match": {`W/"42"`}, "Range": {"bytes=500-"}}, readPlan{status: 304}},
		{http.Header{"If-Match": {`W/"42"`}}, readPlan{err: wire.CodeConflict}},
		{http.Header{"If-Match": {`"7"`}, "If-None-Match": {`"42"`}}, readPlan{err: wire.CodeConflict}},
		{http.Header{"If-Match": {`"42"`}, "If-Unmodified-Since": {before}}, readPlan{status: 200}},
		{http.Header{"If-Unmodified-Since": {before}}, readPlan{err: wire.CodeConflict}},
		{http.Header{"If-Modified-Since": {after}}, readPlan{status: 304}},
		{http.Header{"If-Modified-Since": {after}, "If-None-Match": {`"7"`}}, readPlan{status: 200}},
		{http.Header{"Range": {"bytes=-10"}, "If-Range": {`"42"`}}, readPlan{status: 206, ranges: []wire.Range{{Offset: 90, Length: 10}}}},
		{http.Header{"Range": {"bytes=-10"}, "If-Range": {`"7"`}}, readPlan{status: 200}},
		{http.Header{"Range": {"bytes=100-"}}, readPlan{err: wire.CodePastEnd}},
	} {
		conditions, err := conditionsOf(c.header)
		if err != nil {
			t.Fatal(err)
		}
		got := planRead(c.header, &conditions, &wire.Descriptor{Version: 42, Size: 100}, httpserver.Modified{At: written})
		if !errors.Is(got.err, c.want.err) || (got.err == nil && got.status != c.want.status) || !slices.Equal(got.ranges, c.want.ranges) {
			t.Errorf("%v gives %+v, want %+v", c.header, got, c.want)
		}
	}
}
