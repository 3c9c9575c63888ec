package faraway

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestOriginIsSlowAndRight(t *testing.T) {
	o, err := Start(Link{Wait: 20 * time.Millisecond, BytesPerSecond: 10 << 20})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := o.Close(); err != nil {
			t.Error(err)
		}
	})
	obj, other := o.NewObject(2<<20), o.NewObject(2<<20)
	for _, span := range []wire.Range{{Length: 1 << 20}, {Offset: 7, Length: 100}, {Offset: wire.BlockSize - 50, Length: 100}} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, o.URL()+obj.Name(), http.NoBody)
		if err != nil {
			t.Fatal(err)
		}
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", span.Offset, span.Offset+span.Length-1))
		began := time.Now()
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err != nil {
			t.Fatal(err)
		}
		// A loaded machine only makes it slower. The last write is not waited for.
		if took, least := time.Since(began), 20*time.Millisecond+time.Duration(span.Length>>20)*95*time.Millisecond; took < least {
			t.Errorf("%v took %v, less than %v", span, took, least)
		}
		if err := o.Verify(bytes.NewReader(body), obj, span); err != nil {
			t.Errorf("%v: %v", span, err)
		}
		if o.Verify(bytes.NewReader(body), other, span) == nil || o.Verify(bytes.NewReader(body[1:]), obj, span) == nil {
			t.Errorf("%v passes for another object, or when it is short", span)
		}
	}
}
