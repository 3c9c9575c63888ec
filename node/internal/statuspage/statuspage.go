// Package statuspage holds the page that a node serves at /. It is one document,
// which loads nothing but /stats, /cluster, /history and /top.
package statuspage

import (
	"crypto/sha256"
	_ "embed" // for the page's sources
	"encoding/base64"
	"io"
	"net/http"
	"strings"
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed draw.js
	drawScript string
	//go:embed top.js
	topScript string
	//go:embed page.js
	pageScript string
)

// Serve answers with the page. Its Content-Security-Policy allows only the page's own style and
// script, and forbids that script to turn text into markup, because the page shows keys that
// clients have chosen.
func Serve(w http.ResponseWriter) {
	script := drawScript + topScript + pageScript
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("Content-Security-Policy", "default-src 'none'; script-src "+hashSource(script)+"; style-src "+hashSource(style)+
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'")
	fill := strings.NewReplacer("<style></style>", "<style>"+style+"</style>", `<script type="module"></script>`, `<script type="module">`+script+"</script>")
	_, _ = io.WriteString(w, fill.Replace(markup)) // the client is gone
}

// hashSource returns the hash by which a policy allows an inline script or style. Browsers hash the
// text with LF line ends, even if the files were checked out with CRLF.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
