// Package trust gives the commands their settings for TLS.
package trust

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// File returns settings that trust only the authorities in a PEM file.
func File(path string) (*tls.Config, error) {
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return &tls.Config{RootCAs: roots}, nil
}
