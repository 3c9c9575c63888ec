package s3api

import (
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/node/internal/s3api/signature"
	"github.com/elcache/elcache/wire"
)

// apiError is an error in S3's terms.
type apiError struct {
	status        int
	code, message string
}

func (e *apiError) Error() string { return e.message }

func errorf(status int, code, format string, args ...any) error {
	return &apiError{status, code, fmt.Sprintf(format, args...)}
}

func invalidArgument(format string, args ...any) error {
	return errorf(http.StatusBadRequest, "InvalidArgument", format, args...)
}

// notImplemented refuses a feature, such as "the header x-amz-tagging".
func notImplemented(feature string) error {
	return errorf(http.StatusNotImplemented, "NotImplemented", "ElCache does not implement %.120s", feature)
}

// translate returns any error as S3 would give it.
func translate(err error) *apiError {
	if e, ok := errors.AsType[*apiError](err); ok {
		return e
	}
	if e, ok := errors.AsType[*signature.Error](err); ok {
		return &apiError{e.Status, e.Code, e.Message}
	}
	if e, ok := errors.AsType[*origin.Refusal](err); ok && e.Code != "" && !errors.Is(err, origin.ErrFailed) {
		return &apiError{e.Status, e.Code, e.Message}
	}
	as := func(status int, code string) *apiError { return &apiError{status, code, err.Error()} }
	if e, ok := errors.AsType[*payload.Error](err); ok {
		return &apiError{e.Status(), e.Code, e.Message}
	}
	if _, ok := errors.AsType[coordinator.EvictedPart](err); ok {
		return as(http.StatusBadRequest, "InvalidPart")
	}
	switch {
	case errors.Is(err, coordinator.ErrNoUpload):
		return as(http.StatusNotFound, "NoSuchUpload")
	case coordinator.FailedCondition(err):
		return as(http.StatusPreconditionFailed, "PreconditionFailed")
	case errors.Is(err, origin.ErrFailed):
		return as(http.StatusBadGateway, "BadGateway")
	case errors.Is(err, origin.ErrTimeout):
		return as(http.StatusGatewayTimeout, "GatewayTimeout")
	}
	switch wire.CodeOf(err) {
	case wire.CodeNotFound:
		return as(http.StatusNotFound, "NoSuchKey")
	case wire.CodeBadRequest:
		return as(http.StatusBadRequest, "InvalidArgument")
	case wire.CodeUnsupported:
		return as(http.StatusNotImplemented, "NotImplemented")
	case wire.CodeTooLarge:
		return as(http.StatusBadRequest, "EntityTooLarge")
	case wire.CodePastEnd:
		return as(http.StatusRequestedRangeNotSatisfiable, "InvalidRange")
	case wire.CodeUnauthorized:
		return as(http.StatusForbidden, "AccessDenied")
	case wire.CodeUnavailable:
		return as(http.StatusServiceUnavailable, "ServiceUnavailable")
	case wire.CodeConflict:
		return as(http.StatusConflict, "OperationAborted")
	default:
		return as(http.StatusInternalServerError, "InternalError")
	}
}

// class returns the code that the metrics count e under, as they would on the other ports.
func (e *apiError) class() wire.Code {
	switch e.status {
	case http.StatusNotFound:
		return wire.CodeNotFound
	case http.StatusForbidden:
		return wire.CodeUnauthorized
	case http.StatusNotImplemented, http.StatusMethodNotAllowed:
		return wire.CodeUnsupported
	case http.StatusRequestedRangeNotSatisfiable:
		return wire.CodePastEnd
	case http.StatusConflict, http.StatusPreconditionFailed:
		return wire.CodeConflict
	case http.StatusServiceUnavailable, http.StatusBadGateway, http.StatusGatewayTimeout:
		return wire.CodeUnavailable
	case http.StatusInternalServerError:
		return wire.CodeInternal
	}
	if e.code == "EntityTooLarge" {
		return wire.CodeTooLarge
	}
	return wire.CodeBadRequest
}

type errorBody struct {
	XMLName    xml.Name `xml:"Error"`
	Code       string
	Message    string
	BucketName string `xml:",omitempty"`
	Key        string `xml:",omitempty"`
}

// answer returns the response for e. body says what the request was about.
func (e *apiError) answer(body errorBody) httpserver.Answer {
	body.Code, body.Message = e.code, e.message
	text, _ := xml.Marshal(body) // a struct of strings always encodes
	return httpserver.Answer{Status: e.status, ContentType: xmlType, Body: xml.Header + string(text)}
}

// recordError translates an error that the client is about to get, and counts it.
func (x *request) recordError(err error) *apiError {
	e := translate(err)
	if e.status == http.StatusInternalServerError {
		x.Logger.Error("a request failed", "error", err)
	}
	x.Requests.Failed(e.class())
	x.Requests.S3.Failed(e.code)
	return e
}

func (x *request) fail(err error) {
	e := x.recordError(err)
	if errors.Is(err, wire.ReasonInDoubt) {
		x.Set("X-ElCache-Outcome", "unknown")
	}
	// A name that is cut short keeps the answer small, however it has to be escaped.
	x.Send(e.answer(errorBody{BucketName: fmt.Sprintf("%.255s", x.bucket), Key: fmt.Sprintf("%.1024s", x.name)}))
}
