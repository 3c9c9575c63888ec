package origin

import (
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

var (
	headerName = regexp.MustCompile("^[0-9A-Za-z!#$%&'*+.^_`|~-]+$")
	// ownHeader matches the headers that decide which bytes come back, and how.
	ownHeader = regexp.MustCompile(`(?i)^(Range|If-.*|Accept-Encoding|Connection|Content-Length|Transfer-Encoding|TE|Upgrade)$`)
)

// Credentials are what goes with every request to an origin's own server.
type Credentials struct {
	headers http.Header
	query   string
}

// ParseCredentials takes Options.URL and Options.Headers.
func ParseCredentials(address string, headers map[string]string) (*Credentials, error) {
	u, err := parseURL(address)
	if err != nil {
		return nil, fmt.Errorf("the origin %w", err)
	}
	parsed, err := parseHeaders(headers)
	if err != nil {
		return nil, err
	}
	if u.User != nil && parsed.Get("Authorization") == "" {
		password, _ := u.User.Password()
		(&http.Request{Header: parsed}).SetBasicAuth(u.User.Username(), password)
	}
	return &Credentials{parsed, u.RawQuery}, nil
}

// SetCredentials replaces the origin's credentials for later calls.
func (o *Origin) SetCredentials(c *Credentials) { o.credentials.Store(c) }

// SamePlace reports whether two origins' URLs are valid, and differ at most in their credentials.
func SamePlace(a, b string) bool {
	u, errU := parseURL(a)
	v, errV := parseURL(b)
	return errU == nil && errV == nil && u.Scheme == v.Scheme && u.Host == v.Host && u.EscapedPath() == v.EscapedPath()
}

// CheckHeaders reports why headers cannot go with every request. The error
// shows no value.
func CheckHeaders(headers map[string]string) error {
	_, err := parseHeaders(headers)
	return err
}

func parseHeaders(headers map[string]string) (http.Header, error) {
	parsed := http.Header{}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		switch {
		case !headerName.MatchString(name):
			// It may be a whole "Name: secret" line.
			return nil, errors.New("a header's name is empty or holds a space, a colon or a like character")
		case ownHeader.MatchString(name):
			return nil, fmt.Errorf("the header %s is the node's to set", name)
		case len(parsed.Values(name)) > 0:
			return nil, fmt.Errorf("the header %s is given twice", name)
		case strings.ContainsFunc(headers[name], unicode.IsControl):
			return nil, fmt.Errorf("the header %s holds a line break or another control character", name)
		}
		parsed.Set(name, headers[name])
	}
	return parsed, nil
}

// CheckCA reports why file cannot be used as Options.CAFile.
func CheckCA(file string) error { return addCA(x509.NewCertPool(), file) }

// trustedRoots adds to the system's authorities and does not replace them,
// because a private origin may redirect to a public store.
func trustedRoots(file string) (*x509.CertPool, error) {
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool() // a bare container has none, and needs none
	}
	return roots, addCA(roots, file)
}

func addCA(roots *x509.CertPool, file string) error {
	pem, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	if !roots.AppendCertsFromPEM(pem) {
		return fmt.Errorf("%s holds no PEM certificate", file)
	}
	return nil
}
