package hub

import (
	"encoding/json"
	"mime"
	"net/url"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// Paths is what a client posts for PathsInfo.
type Paths struct {
	Paths  []string `json:"paths"`
	Expand bool     `json:"expand"`
}

// ParsePaths reads a body that is JSON, as from JavaScript's client, or a form, as from Python's.
func ParsePaths(contentType string, body []byte) (p Paths, err error) {
	if media, _, _ := mime.ParseMediaType(contentType); media == "application/json" {
		err = json.Unmarshal(body, &p)
	} else {
		p, err = pathsIn(string(body))
	}
	if err != nil {
		return p, wire.Errorf(wire.CodeBadRequest, "the body of paths-info is neither JSON with a list of paths nor a form: %v", err)
	}
	return p, nil
}

func pathsIn(query string) (Paths, error) {
	form, err := url.ParseQuery(query)
	return Paths{Paths: form["paths"], Expand: strings.EqualFold(form.Get("expand"), "true")}, err
}

// Queries returns p as the queries of one or more requests, in order. Each has at most
// limit bytes, unless a single path is too long for that.
func (p Paths) Queries(limit int) []string {
	start := "expand=" + strconv.FormatBool(p.Expand)
	queries := []string{start}
	for _, path := range p.Paths {
		field, last := "&paths="+url.QueryEscape(path), &queries[len(queries)-1]
		if *last == start || len(*last)+len(field) <= limit {
			*last += field
		} else {
			queries = append(queries, start+field)
		}
	}
	return queries
}

// Body returns the JSON that is posted for r, or nil if r is no PathsInfo.
func (r Request) Body() []byte {
	if r.Call != PathsInfo {
		return nil
	}
	p, _ := pathsIn(r.Query) // it was encoded from a form
	p.Paths = append([]string{}, p.Paths...)
	body, _ := json.Marshal(p) // strings and a bool always encode
	return body
}
