package hub

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
)

const slash = "/.%2F"

func TestAddressesAndNames(t *testing.T) {
	for address, name := range map[string]string{
		"o/m/resolve/main/a/b%20c":                     "o/m/resolve/main/a/b c",
		"gpt2/resolve/main/resolve":                    "gpt2/resolve/main/resolve",
		"datasets/o/m/resolve/v1/a%3Fb":                "datasets/o/m/resolve/v1/a?b",
		"api/models/o/m":                               "o/m/@info",
		"api/models/gpt2?expand=sha":                   "gpt2/@info?expand=sha",
		"api/models/o/m/revision/refs%2Fpr%2F4":        "o/m/@revision/refs%2Fpr%2F4",
		"api/spaces/o/m/refs":                          "spaces/o/m/@refs",
		"api/datasets/m/tree/main/a%3F/b?cursor=x%3D":  "datasets/m/@tree/main/a%3F/b?cursor=x%3D",
		"api/models/o/tree/tree/main?a=1&recursive=no": "o/tree/@tree/main?a=1&recursive=no",
	} {
		u, _ := url.Parse(address) // they are valid
		r, ok := ParseURL(u.EscapedPath(), u.Query())
		path, query := r.URL()
		if !ok || r.Name() != name || path != u.EscapedPath() || query != u.RawQuery {
			t.Errorf("%s is %+v, %v, named %s, at %s?%s", address, r, ok, r.Name(), path, query)
		}
		if again, ok := ParseName(name, slash); !ok || again != r {
			t.Errorf("%s is %+v, %v", name, again, ok)
		}
	}
	for _, address := range []string{
		"", "api", "api/models", "api/whoami-v2", "api/models/o/m/xet-write-token/main", "api/models/o/m/refs/x", "api/models/o/m/file/main/a",
		"api/models/o%2Fm/x/refs", "api/models/../refs", "o/m", "datasets", "o/m/resolve/main", "o/m/resolve//a", "api/x/resolve/main/a", "%",
	} {
		if r, ok := ParseURL(address, nil); ok {
			t.Errorf("the address %s is %+v", address, r)
		}
		if r, ok := ParseName(address, slash); ok {
			t.Errorf("the name %s is %+v", address, r)
		}
	}
}

func TestSummaryKeepsOnlyTheNextPagesQuery(t *testing.T) {
	h := http.Header{"Link": {`<https://hub.example/a?cursor=0>; rel="prev", <https://hub.example/a?limit=5&cursor=eA%3D%3D>; rel="next"`}}
	s, err := Summarize(Tree, http.StatusOK, h)
	if want := (Summary{Next: "cursor=eA%3D%3D&limit=5"}); err != nil || SummaryIn(s.Entries()) != want {
		t.Errorf("got %+v, %v", s, err)
	}
	if _, err := Summarize(Tree, http.StatusOK, http.Header{"Link": {`<https://hub.example/page/2>; rel="next"`}}); !errors.Is(err, ErrMalformed) {
		t.Errorf("a listing that would end early: %v", err)
	}
}

func filtered(text string) (string, error) {
	got, err := io.ReadAll(NewFilter(iotest.OneByteReader(strings.NewReader(text))))
	return string(got), err
}

func TestFilter(t *testing.T) {
	for text, want := range map[string]string{
		`[ {"xetHash": "a", "size": 12345678901234567890}, {"xetHash": null} ]`: `[{"size":12345678901234567890},{}]`,
		`{"a": "xetHash", "xetEnabled": {"b": [1, {"xetHash": 2}]}, "c": []}`:   `{"a":"xetHash","c":[]}`,
		`["xetHash", true, null]`: `["xetHash",true,null]`,
	} {
		if got, err := filtered(text); err != nil || got != want {
			t.Errorf("%s gives %s, %v", text, got, err)
		}
	}
	for text, want := range map[string]error{
		"": io.ErrUnexpectedEOF, `[{"a":1}`: io.ErrUnexpectedEOF, "<html>": ErrMalformed, "[] []": ErrMalformed,
		strings.Repeat("[", maxDepth+1): ErrMalformed, `"` + strings.Repeat("a", maxToken) + `"`: ErrMalformed,
	} {
		if _, err := filtered(text); !errors.Is(err, want) {
			t.Errorf("%.20s gives %v, want %v", text, err, want)
		}
	}
	commit := strings.Repeat("a", 40)
	if got, err := NewFilter(strings.NewReader(`{"sha":"` + commit + `","x":{"sha":"b"}}`)).Commit(); err != nil || got != commit {
		t.Errorf("the commit is %s, %v", got, err)
	}
}

func FuzzFilter(f *testing.F) {
	f.Add(`[{"a":{"b":[1,"2"]},"c":null},{}]`)
	f.Fuzz(func(t *testing.T, text string) {
		got, err := filtered(text)
		if err != nil {
			return
		}
		var before, after any
		if json.Unmarshal([]byte(text), &before) != nil || strings.Contains(text, "xet") || strings.Contains(text, `\u`) {
			return
		}
		if err := json.Unmarshal([]byte(got), &after); err != nil || !reflect.DeepEqual(before, after) {
			t.Errorf("%s gives %s, %v", text, got, err)
		}
	})
}
