package httpserver

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// maxBufferedBody is how much of a body is held back, as by net/http. If that is all of it, it
	// is sent with its length and in one write with the header.
	maxBufferedBody = 2 << 10
	// A connection keeps the buffer and the map of a header up to these sizes.
	maxKeptHead, maxKeptFields = 1 << 10, 24
)

// response answers a plain read as net/http's ResponseWriter would, except that the fields
// are in no order. It sends no informational status and no trailer.
type response struct {
	out    io.Writer
	header http.Header
	fields [16]field // see set
	head   []byte    // what is to be sent before body
	body   []byte    // held back

	date       []byte // the field Date
	dateSecond int64

	progress
}

// field is a line of a header.
type field struct{ name, value string }

// progress is the state of one response.
type progress struct {
	listed          int  // how many of fields are in use
	mapped          bool // a handler has asked for header
	headOnly        bool
	status          int   // 0 until WriteHeader
	length, written int64 // of the body; length is -1 if it is not known
	typed           bool  // the body's type is not to be guessed
	committed       bool  // the header has its last line
	chunked, last   bool
	err             error // of the first write that failed
}

func (w *response) begin(method string) {
	w.progress = progress{headOnly: method == http.MethodHead, length: -1}
}

func (w *response) Header() http.Header {
	if w.header == nil {
		w.header = http.Header{}
	}
	for _, f := range w.fields[:w.listed] {
		w.header[f.name] = []string{f.value}
	}
	clear(w.fields[:w.listed])
	w.listed, w.mapped = 0, true
	return w.header
}

// set sets a field without the map, which costs a twentieth of a small hit. That is possible
// until a handler asks for the map, and set reports whether it was.
func (w *response) set(name, value string) bool {
	if w.mapped || w.listed == len(w.fields) || name == "Date" {
		return false
	}
	i := 0
	for i < w.listed && w.fields[i].name != name {
		i++
	}
	w.fields[i], w.listed = field{name, value}, max(w.listed, i+1)
	return true
}

func (w *response) allowsBody() bool {
	return w.status != http.StatusNoContent && w.status != http.StatusNotModified
}

func (w *response) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	if status < http.StatusOK {
		panic(fmt.Sprintf("a plain read cannot be answered with the status %d", status))
	}
	w.status = status
	w.head = strconv.AppendInt(append(w.head, "HTTP/1.1 "...), int64(status), 10)
	w.head = append(append(append(w.head, ' '), http.StatusText(status)...), "\r\n"...)
	for _, f := range w.fields[:w.listed] {
		w.addField(f.name, f.value)
	}
	for name, values := range w.header {
		for _, value := range values {
			w.addField(name, value)
		}
	}
	if w.header["Date"] == nil {
		w.addDate()
	}
}

// addField records what a handler's field means for the response, and adds it if it is allowed.
func (w *response) addField(name, value string) {
	switch name {
	case "Content-Length":
		length, err := strconv.ParseUint(value, 10, 63)
		if err != nil || !w.allowsBody() {
			return
		}
		w.length = int64(length)
	case "Content-Type":
		if w.status == http.StatusNotModified {
			return
		}
		w.typed = true
	case "Content-Encoding":
		w.typed = w.typed || value != ""
	case "Connection":
		w.last = w.last || value == "close"
	case "Transfer-Encoding", "":
		return
	}
	if consistsOf(name, inName) {
		w.appendField(name, value)
	}
}

func (w *response) appendField(name, value string) {
	if !consistsOf(value, inValue) { // a line break would let a stored value add fields
		value = strings.ReplaceAll(strings.ReplaceAll(value, "\r", " "), "\n", " ")
	}
	w.head = append(append(w.head, name...), ": "...)
	w.head = append(append(w.head, value...), "\r\n"...)
}

func (w *response) addDate() {
	now := time.Now()
	if now.Unix() != w.dateSecond {
		w.dateSecond = now.Unix()
		w.date = append(appendDate(append(w.date[:0], "Date: "...), now), "\r\n"...)
	}
	w.head = append(w.head, w.date...)
}

// commit ends the header. start is the first bytes of the body, and whole says that no more follow.
func (w *response) commit(start []byte, whole bool) {
	if w.committed {
		return
	}
	w.committed = true
	if !w.typed && len(start) > 0 {
		w.appendField("Content-Type", http.DetectContentType(start))
	}
	switch {
	case w.length >= 0 || !w.allowsBody():
	case whole && (!w.headOnly || len(start) > 0):
		w.length = int64(len(start))
		w.appendField("Content-Length", strconv.Itoa(len(start)))
	case !w.headOnly:
		w.chunked = true
		w.appendField("Transfer-Encoding", "chunked")
	}
	w.head = append(w.head, "\r\n"...)
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if len(p) > 0 && !w.allowsBody() {
		return 0, http.ErrBodyNotAllowed
	}
	w.written += int64(len(p))
	if w.length >= 0 && w.written > w.length {
		return 0, http.ErrContentLength
	}
	buffered := min(len(p), maxBufferedBody-len(w.body))
	w.body = append(w.body, p[:buffered]...)
	if buffered < len(p) {
		w.send(p[buffered:], false)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// ReadFrom counts a body that sendValue has sent, and copies any other.
func (w *response) ReadFrom(r io.Reader) (int64, error) {
	n, ok := r.(sentBody)
	if !ok {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	w.written += int64(n)
	return int64(n), nil
}

// FlushError is what http.ResponseController calls to flush.
func (w *response) FlushError() error {
	w.WriteHeader(http.StatusOK)
	w.send(nil, false)
	return w.err
}

// send writes what is held back, and then more. With whole set, that ends the body.
func (w *response) send(more []byte, whole bool) {
	w.commit(w.body, whole)
	if w.headOnly {
		w.body, more = w.body[:0], nil
	}
	size := len(w.body) + len(more)
	if w.chunked && size > 0 {
		w.head = append(strconv.AppendInt(w.head, int64(size), 16), "\r\n"...)
	}
	w.head, w.body = append(w.head, w.body...), w.body[:0]
	if len(more) > 0 {
		w.write(w.head)
		w.write(more)
		w.head = w.head[:0]
	}
	if w.chunked && size > 0 {
		w.head = append(w.head, "\r\n"...)
	}
	if w.chunked && whole {
		w.head = append(w.head, "0\r\n\r\n"...)
	}
	w.write(w.head)
	w.head = w.head[:0]
}

func (w *response) write(b []byte) {
	if w.err == nil && len(b) > 0 {
		_, w.err = w.out.Write(b)
	}
}

// finish sends the rest of the response, and reports whether another can follow it.
func (w *response) finish() (reusable bool) {
	w.WriteHeader(http.StatusOK)
	w.send(nil, true)
	if len(w.header) > maxKeptFields {
		w.header = nil
	}
	if cap(w.head) > maxKeptHead {
		w.head = nil
	}
	clear(w.header)
	clear(w.fields[:w.listed])
	w.body = nil
	return w.err == nil && !w.last && (w.headOnly || w.length < 0 || w.written == w.length)
}
