package node

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"slices"
	"testing"
)

// propfind returns the href of each resource, and its size or "folder".
func (n *testNode) propfind(path, depth string, headers ...string) (lines []string) {
	n.t.Helper()
	var body struct {
		XMLName   xml.Name `xml:"DAV: multistatus"`
		Responses []struct {
			Href       string    `xml:"DAV: href"`
			Collection *struct{} `xml:"DAV: propstat>prop>resourcetype>collection"`
			Length     string    `xml:"DAV: propstat>prop>getcontentlength"`
			Modified   string    `xml:"DAV: propstat>prop>getlastmodified"`
		} `xml:"DAV: response"`
	}
	request := []byte(`<?xml version="1.0"?><propfind xmlns="DAV:"><allprop/></propfind>`)
	if err := xml.Unmarshal(n.expect(http.StatusMultiStatus, "PROPFIND", path, request, append(headers, "Depth", depth)...).body, &body); err != nil {
		n.t.Fatal(err)
	}
	for _, r := range body.Responses {
		if _, err := http.ParseTime(r.Modified); err != nil {
			n.t.Errorf("%s: %v", r.Href, err)
		}
		if r.Collection != nil {
			r.Length += "folder"
		}
		lines = append(lines, r.Href+" "+r.Length)
	}
	return lines
}

func TestWebDAV(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	for _, key := range []string{"d/", "d/%3Cb%3E%20%26%00%3F", "d/sub/x", "d//x", "d/../x", "d2"} {
		n.expect(http.StatusCreated, http.MethodPut, "/cache/"+key, []byte("abc"), "Content-Type", `text/plain; x="<&>"`)
	}
	members := []string{"/cache/d/ folder", "/cache/d/%3Cb%3E%20&%00%3F 3", "/cache/d/sub/ folder"}
	for _, c := range []struct {
		path, depth string
		want        []string
	}{
		{"d/", "1", members},
		{"d", "1", members},
		{"d", "0", members[:1]},
		{"d2", "1", []string{"/cache/d2 3"}},
		{"", "1", []string{"/cache/ folder", "/cache/d/ folder", "/cache/d2 3"}},
		{"empty/", "1", []string{"/cache/empty/ folder"}},
	} {
		if got := n.propfind("/cache/"+c.path, c.depth); !slices.Equal(got, c.want) {
			t.Errorf("%s at depth %s has %q, want %q", c.path, c.depth, got, c.want)
		}
	}
	n.expect(http.StatusNotFound, "PROPFIND", "/cache/d/s", nil, "Depth", "0")
	n.expect(http.StatusForbidden, "PROPFIND", "/cache/d/", nil, "Depth", "infinity")
	n.expect(http.StatusCreated, "MKCOL", "/cache/new/", nil)
	n.expect(http.StatusUnsupportedMediaType, "MKCOL", "/cache/new/", []byte("<x/>"))
	n.requireListed("/cache/new?list", "")

	c := n.client()
	for i := range 1001 {
		if _, err := c.Put(testContext(t), fmt.Sprint("many/", i), nil); err != nil {
			t.Fatal(err)
		}
	}
	if got := n.propfind("/cache/many/", "1"); len(got) != 1002 {
		t.Errorf("a folder of two pages has %d resources", len(got))
	}
}
