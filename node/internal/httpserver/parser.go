package httpserver

import (
	"bytes"
	"net/http"
	"net/url"
	"strings"
)

// maxPlainFields is the most fields that a plain read has beside Host.
const maxPlainFields = 24

// Classes of bytes, as bits in byteClasses.
const (
	inName  = 1 << iota // a field's name (RFC 9110, 5.6.2)
	inPath              // a path that net/url neither decodes nor would encode
	inHost              // a usual name or address, with its port
	inValue             // a field's value in ASCII
)

var byteClasses = func() (classes [256]uint8) {
	const alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	for class, marks := range map[uint8]string{inName: "!#$%&'*+-.^_`|~", inPath: "-_.~$&+,/:;=@", inHost: "-_.:[]"} {
		for _, c := range []byte(alphanumeric + marks) {
			classes[c] |= class
		}
	}
	for c := ' '; c <= '~'; c++ {
		classes[c] |= inValue
	}
	return classes
}()

// consistsOf reports whether all of text is in a class.
func consistsOf(text string, class uint8) bool {
	for i := range len(text) {
		class &= byteClasses[text[i]]
	}
	return class != 0
}

// parser parses the request of a plain read, and gives exactly what net/http would. It refuses
// nothing: a request that it is not sure of is left to net/http.
type parser struct {
	blank   http.Request // what all of a connection's requests have
	request http.Request
	url     url.URL
	header  http.Header
	values  [maxPlainFields]string
}

// parse returns the request at the start of b and its length, or nil. The request is valid
// until release, and its strings for ever.
func (p *parser) parse(b []byte) (_ *http.Request, length int) {
	if !bytes.HasPrefix(b, []byte("GET /")) && !bytes.HasPrefix(b, []byte("HEAD /")) {
		return nil, 0
	}
	end := bytes.Index(b, []byte("\r\n\r\n"))
	if end < 0 {
		return nil, 0
	}
	line, fields, _ := strings.Cut(string(b[:end+len("\r\n")]), "\n")
	line, current := strings.CutSuffix(line, " HTTP/1.1\r")
	r := &p.request
	*r = p.blank
	r.Proto, r.ProtoMajor, r.ProtoMinor, r.Body = "HTTP/1.1", 1, 1, http.NoBody
	r.Method, r.RequestURI, _ = strings.Cut(line, " ")
	if !current || !p.parseTarget() || !p.parseFields(fields) {
		return nil, 0
	}
	return r, end + len("\r\n\r\n")
}

func (p *parser) parseTarget() bool {
	r := &p.request
	if consistsOf(r.RequestURI, inPath) {
		p.url = url.URL{Path: r.RequestURI}
		r.URL = &p.url
		return true
	}
	var err error
	r.URL, err = url.ParseRequestURI(r.RequestURI)
	return err == nil && !strings.Contains(r.RequestURI, " ")
}

func (p *parser) parseFields(lines string) bool {
	if p.header == nil {
		p.header = http.Header{}
	}
	r := &p.request
	r.Header = p.header
	for line := range strings.Lines(lines) {
		line, ended := strings.CutSuffix(line, "\r\n")
		name, value, named := strings.Cut(line, ":")
		if !ended || !named || name == "" || !consistsOf(name, inName) || !consistsOf(value, inValue) {
			return false
		}
		name, value = http.CanonicalHeaderKey(name), strings.Trim(value, " ")
		switch name {
		case "Host":
			if r.Host != "" || value == "" || !consistsOf(value, inHost) {
				return false
			}
			r.Host = value
			continue
		case "Connection":
			if !strings.EqualFold(value, "keep-alive") {
				return false
			}
		case "Content-Length", "Transfer-Encoding", "Trailer", "Expect", "Upgrade", "Pragma": // net/http acts on these
			return false
		}
		i := len(r.Header)
		if i == maxPlainFields {
			return false
		}
		p.values[i] = value
		r.Header[name] = p.values[i : i+1 : i+1]
		if len(r.Header) == i { // the name is repeated
			return false
		}
	}
	return r.Host != ""
}

// release lets go of the last request, whose memory is no longer counted.
func (p *parser) release() {
	if len(p.header) > maxPlainFields { // a handler has added to it
		p.header = nil
	}
	clear(p.header)
	clear(p.values[:])
	p.request, p.url = http.Request{}, url.URL{}
}
