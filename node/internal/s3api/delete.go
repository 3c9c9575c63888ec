package s3api

import (
	"cmp"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	maxDeletes = 1000
	// deletesAtOnce hides the round trips to owners and origins.
	deletesAtOnce = 8
	// deleteCost is the heap of one of them: its goroutine, and its request to a peer or an origin.
	deleteCost = 32 << 10
)

func (x *request) deleteObject(k store.Key) error {
	if err := x.remove(k, x.headersIn(conditionHeaders)); err != nil {
		return err
	}
	x.w.WriteHeader(http.StatusNoContent)
	return nil
}

// remove deletes an object under the conditions in h. Several calls may run at once.
func (x *request) remove(k store.Key, h http.Header) (err error) {
	if x.forwards(k) {
		_, err = x.forward(&coordinator.OriginWrite{Method: http.MethodDelete, Key: k, Header: h, Changes: true}, nil)
	} else {
		err = x.conditionally(k, h, func(conditions wire.Extras) error {
			_, err := x.Coordinator.Remove(x.Context(), k, &wire.Delete{Key: k.Bytes(), Extras: conditions})
			return err
		})
	}
	if err == nil {
		x.Requests.Deleted(k.Pool().Index())
	}
	return err
}

// deletion is one object of a DeleteObjects, in the request and in the response.
type deletion struct {
	Key     string
	Code    string `xml:",omitempty"`
	Message string `xml:",omitempty"`

	etag string
}

type deleteResult struct {
	Deleted, Error []deletion
}

func (x *request) deleteObjects() error {
	if err := cmp.Or(x.acceptQuery("delete"), x.acceptHeaders(bodyHeaders)); err != nil {
		return err
	}
	objects, quiet, err := x.readDeletions()
	if err != nil {
		return err
	}
	return x.answerWithKeepAlive("DeleteResult", func() (any, error) {
		var running errgroup.Group
		running.SetLimit(deletesAtOnce)
		for i := range objects {
			running.Go(func() error {
				x.deleteListed(&objects[i])
				return nil
			})
		}
		err := running.Wait()
		var result deleteResult
		for _, o := range objects {
			if o.Code != "" {
				result.Error = append(result.Error, o)
			} else if !quiet {
				result.Deleted = append(result.Deleted, o)
			}
		}
		return result, err
	})
}

// deleteListed deletes an object, or records in it why not.
func (x *request) deleteListed(o *deletion) {
	h := http.Header{}
	if o.etag != "" {
		h.Set("If-Match", o.etag)
	}
	k, err := x.locateWritable(o.Key)
	if err == nil {
		err = x.remove(k, h)
	}
	if err != nil {
		e := x.recordError(err)
		o.Code, o.Message = e.code, e.message
	}
}

func (x *request) readDeletions() (objects []deletion, quiet bool, err error) {
	err = x.readXML(x.r.Header, deletesAtOnce*deleteCost, "Delete", func(e *element) error {
		switch {
		case e.name == "Quiet":
			quiet = e.trimmed() == "true" || e.trimmed() == "1"
			return nil
		case e.name != "Object":
			return malformedXML("a Delete has no element %.40q", e.name)
		case len(objects) == maxDeletes:
			return malformedXML("a Delete names at most %d objects", maxDeletes)
		}
		var o deletion
		for _, field := range e.children {
			switch field.name {
			case "Key":
				o.Key = field.text
			case "ETag":
				o.etag = field.trimmed()
			default:
				return notImplemented("deleting by " + field.name)
			}
		}
		objects = append(objects, o)
		return nil
	})
	if err == nil && len(objects) == 0 {
		err = malformedXML("the Delete names no object")
	}
	return objects, quiet, err
}
