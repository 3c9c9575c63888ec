package s3api

import (
	"encoding/xml"
	"io"
	"net/http"
	"sync"
	"time"
)

// keepAliveInterval is well under the minute for which clients wait for a byte.
const keepAliveInterval = 10 * time.Second

// answerWithKeepAlive answers with the document that work returns. If work takes long, it does as
// S3 does: it sends the status 200 and then spaces, so that the client does not time out, and an
// error then has to go in the body. work must not touch the response.
func (x *request) answerWithKeepAlive(root string, work func() (any, error)) error {
	begun := false
	done := make(chan struct{})
	var ticking sync.WaitGroup
	ticking.Go(func() {
		for text := xml.Header; ; text = " " {
			select {
			case <-done:
				return
			case <-time.After(keepAliveInterval):
			}
			x.w.Header().Set("Content-Type", xmlType)
			begun = true
			// If the client has gone, the request's context ends the work.
			_, _ = io.WriteString(x.w, text)
			_ = http.NewResponseController(x.w).Flush()
		}
	})
	document, err := func() (any, error) {
		defer ticking.Wait()
		defer close(done)
		return work()
	}()
	switch {
	case err != nil && !begun:
		return err
	case err != nil:
		e := x.recordError(err)
		x.encodeXML(xml.Name{Local: "Error"}, errorBody{Code: e.code, Message: e.message})
	case begun:
		x.encodeXML(xml.Name{Space: xmlSpace, Local: root}, document)
	default:
		x.writeXML(root, document)
	}
	return nil
}
