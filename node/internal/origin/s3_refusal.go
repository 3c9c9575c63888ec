package origin

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
)

// maxRefusal bounds the body of an error that is read.
const maxRefusal = 64 << 10

// Refusal is an S3 error as the origin's store has sent it.
type Refusal struct {
	Status int `xml:"-"`
	// Code is empty if the reply had no error document, as with any reply to a HEAD.
	Code    string
	Message string
	Region  string // the right one, if it was wrong
}

func (r *Refusal) Error() string {
	if r.Code == "" {
		return fmt.Sprintf("it answered %d %s", r.Status, http.StatusText(r.Status))
	}
	return fmt.Sprintf("it answered %d with the code %.64q and the message %.200q", r.Status, r.Code, r.Message)
}

// readRefusal takes the body of resp into memory, where it can be read again.
func readRefusal(resp *http.Response) *Refusal {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxRefusal)) // the status says enough without it
	_ = resp.Body.Close()                                        // nothing is left to fail
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return parseRefusal(resp.StatusCode, body)
}

func parseRefusal(status int, body []byte) *Refusal {
	var document struct {
		XMLName xml.Name `xml:"Error"`
		Refusal
	}
	if xml.Unmarshal(body, &document) != nil {
		return &Refusal{Status: status}
	}
	document.Status = status
	return &document.Refusal
}

func (r *Refusal) isAboutRegion() bool {
	return slices.Contains([]int{http.StatusMovedPermanently, http.StatusTemporaryRedirect, http.StatusBadRequest}, r.Status)
}

func (r *Refusal) isAboutKeys() bool {
	return slices.Contains([]string{"InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "TokenRefreshRequired"}, r.Code)
}

// isAboutObject reports whether r is passed on as a plain HTTP reply, such as a 404 for a missing
// object, for the code that handles every kind of origin. That includes any refused HEAD: that code
// then sends a GET, whose reply has an error code.
func (r *Refusal) isAboutObject(method string) bool {
	switch r.Status {
	case http.StatusNotFound:
		return r.Code != "NoSuchBucket"
	case http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		return true
	}
	return r.Status < http.StatusBadRequest || method == http.MethodHead
}

// asFailure returns r, which came in resp, as the failure of one try.
func (r *Refusal) asFailure(resp *http.Response) *failure {
	f, ok := errors.AsType[*failure](statusError(resp))
	if !ok {
		f = failed("")
	}
	f.refusal = r
	if r.Code != "" || !ok {
		f.reason = r.Error()
	}
	if r.Code == "AccessDenied" {
		f.reason += maybeMissing
	}
	return f
}
