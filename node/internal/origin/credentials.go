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
