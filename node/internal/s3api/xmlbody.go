package s3api

import (
	"bufio"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/elcache/elcache/node/internal/s3api/payload"
)

// The requests' documents are lists: a root, its elements, and their fields. They are read
// an element at a time, under limits that bound the decoder's memory whatever the document.
const (
	// maxXMLBody has room for 10,000 parts with their checksums, or for 1,000 of S3's longest keys.
	maxXMLBody = 4 << 20
	// maxXMLRun is the most bytes from one < to the next, which bounds a tag's attributes.
	maxXMLRun = 48 << 10
	maxFields = 16
)

// element is a child of a document's root, or a field of one.
type element struct {
	name, text string
	children   []element
}

func (e *element) trimmed() string { return strings.TrimSpace(e.text) }

func malformedXML(format string, args ...any) error {
	return errorf(http.StatusBadRequest, "MalformedXML", format, args...)
}

func errLongXML() error {
	return errorf(http.StatusBadRequest, "MaxMessageLengthExceeded", "the XML is over the limit of %d bytes, or has a tag or text of over %d", maxXMLBody, maxXMLRun)
}

// readXML calls each for every element of the request's document. The body is checked against the
// checksums in h only at its end, so the caller must change nothing until readXML has returned.
// readXML reserves memory for what each keeps of the elements, plus extra bytes for the caller's
// own work.
func (x *request) readXML(h http.Header, extra int, root string, each func(*element) error) error {
	body, err := x.openBody(h, payload.None, false)
	if err != nil {
		return err
	}
	size := body.Size()
	switch {
	case size > maxXMLBody:
		return errLongXML()
	case size < 0:
		size = maxXMLBody
	}
	// The second term is for the decoder's list of one tag's attributes: an attribute of 5 bytes
	// takes 48 there, and the list grows by doubling.
	cost := 4*size + 20*min(size, maxXMLRun) + 8<<10
	if err := x.Reservation.Await(x.Context(), int(cost)+extra); err != nil {
		return err
	}
	in := newBoundedXML(body)
	if err := decodeList(in, root, each); err != nil {
		return err
	}
	// The work that follows may take long, so what only the decoder needed is given back.
	return x.Reservation.Await(x.Context(), 2*in.total+extra)
}

func decodeList(in *boundedXML, root string, each func(*element) error) error {
	decoder := xml.NewDecoder(in)
	var open []element // the root, an element and a field
	for ended := false; ; {
		token, err := decoder.Token()
		switch {
		case in.err != nil && !errors.Is(in.err, io.EOF):
			return in.err
		case errors.Is(err, io.EOF) && ended:
			return nil
		case err != nil:
			return malformedXML("the body is not a document %s: %.200v", root, err)
		}
		last := len(open) - 1
		switch token := token.(type) {
		case xml.StartElement:
			if ended || len(open) == 3 || (len(open) == 0 && token.Name.Local != root) || len(token.Attr) > maxFields {
				return malformedXML("the element %.40q has no place in a document %s", token.Name.Local, root)
			}
			open = append(open, element{name: token.Name.Local})
		case xml.CharData:
			if last <= 0 {
				continue
			}
			if len(open[last].text)+len(token) > maxXMLRun {
				return errLongXML()
			}
			open[last].text += string(token)
		case xml.EndElement:
			if err := closeElement(open, each); err != nil {
				return err
			}
			open, ended = open[:last], last == 0
		}
	}
}

// closeElement hands the innermost open element to the one around it, or to each.
func closeElement(open []element, each func(*element) error) error {
	switch {
	case len(open) == 1:
		return nil
	case len(open) == 2:
		return each(&open[1])
	case len(open[1].children) == maxFields:
		return malformedXML("the element %.40q has over %d fields", open[1].name, maxFields)
	}
	open[1].children = append(open[1].children, open[2])
	return nil
}

// boundedXML applies the limits on bytes. It keeps the body's own error apart from the decoder's.
type boundedXML struct {
	in         *bufio.Reader
	total, run int
	err        error
}

func newBoundedXML(r io.Reader) *boundedXML { return &boundedXML{in: bufio.NewReader(r)} }

func (b *boundedXML) ReadByte() (c byte, _ error) {
	c, b.err = b.in.ReadByte()
	b.total, b.run = b.total+1, b.run+1
	if c == '<' {
		b.run = 0
	}
	if b.err == nil && (b.total > maxXMLBody || b.run > maxXMLRun) {
		b.err = errLongXML()
	}
	return c, b.err
}

// Read makes b an io.Reader, which the decoder asks for. It only calls ReadByte.
func (b *boundedXML) Read(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	p[0], err = b.ReadByte()
	if err != nil {
		return 0, err
	}
	return 1, nil
}
