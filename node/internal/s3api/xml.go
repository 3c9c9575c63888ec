package s3api

import (
	"encoding/xml"
	"io"
	"time"
)

const (
	xmlType  = "application/xml"
	xmlSpace = "http://s3.amazonaws.com/doc/2006-03-01/"
)

// writeXML answers with 200 and a document whose root element is called root.
func (x *request) writeXML(root string, body any) {
	x.Set("Content-Type", xmlType)
	_, _ = io.WriteString(x.w, xml.Header) // if it fails, so does the rest
	x.encodeXML(xml.Name{Space: xmlSpace, Local: root}, body)
}

func (x *request) encodeXML(root xml.Name, body any) {
	err := xml.NewEncoder(x.w).EncodeElement(body, xml.StartElement{Name: root})
	if err != nil { // half a document must not look complete
		x.Abort(err)
	}
}

// xmlTime returns a time as S3's documents have it.
func xmlTime(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }
