package s3api_test

import (
	"encoding/xml"
	"io"
	"net/http"
	"net/http/httptrace"
	"testing"
)

// A client's retry of a slow completion may be under way when the first attempt ends.
func TestCompletionsOverlap(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	m := n.begin("k")
	part := m.part(n, 1, []byte("abc"))

	// The node asks for the body once it has opened the upload.
	body, sending := io.Pipe()
	trace := &httptrace.ClientTrace{Got100Continue: func() {
		go func() {
			err := m.complete(n, part)
			if err == nil {
				_, err = io.WriteString(sending, completionOf(*part.ETag))
			}
			sending.CloseWithError(err)
		}()
	}}
	req, err := http.NewRequestWithContext(httptrace.WithClientTrace(t.Context(), trace), http.MethodPost, "http://"+n.S3Addr()+"/"+bucket+"/k?uploadId="+*m.id, body)
	must(t, err)
	req.Header.Set("Expect", "100-continue")
	req.ContentLength = int64(len(completionOf(*part.ETag)))
	resp, err := n.web.Do(req)
	must(t, err)
	defer resp.Body.Close() //nolint:errcheck // it is only read
	var result struct{ ETag, Code string }
	must(t, xml.NewDecoder(resp.Body).Decode(&result))
	if want := n.raw(http.MethodHead, "/"+bucket+"/k", nil).header.Get("ETag"); result.ETag != want || want == "" {
		t.Errorf("got %+v, want the ETag %s", result, want)
	}
}

func completionOf(etag string) string {
	return "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>" + etag + "</ETag></Part></CompleteMultipartUpload>"
}
