// Package hub knows the part of the Hugging Face Hub's API that downloads need: its URLs, the keys
// that its answers are cached under, and which parts of those answers are kept. It makes no
// requests; package origin does. Start with request.go.
//
// The hub's answers are of two kinds. A file is cached like any other object. Every other answer,
// such as a listing or the commit that a branch points to, is called a document: its JSON is the
// cached value, and a Summary of its headers is the value's metadata.
//
// Only what parses as a Request is ever sent to a hub. So no reader can use the pool's token for
// anything else, such as getting further tokens.
package hub

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Call is what a Request asks of a repository.
type Call string

// The calls. All but File are answered by a document.
const (
	File      Call = "resolve"
	Info      Call = "info"     // of the default branch
	Revision  Call = "revision" // the same, at a revision
	Tree      Call = "tree"
	PathsInfo Call = "paths-info" // Query has what is posted
	Refs      Call = "refs"
	Commits   Call = "commits"
	// The last two are the node's own, and their documents have only a Summary.
	Commit   Call = "commit" // that a revision names
	FileInfo Call = "file"   // the headers of a File
)

// shape says whether a call has a revision and a path.
type shape struct{ revision, path, needsPath bool }

func (c Call) shape() (s shape, known bool) {
	switch c {
	case Info, Refs:
	case Revision, PathsInfo, Commits, Commit:
		s = shape{revision: true}
	case Tree:
		s = shape{revision: true, path: true}
	case File, FileInfo:
		s = shape{revision: true, path: true, needsPath: true}
	default:
		return s, false
	}
	return s, true
}

// Request is one call about a repository.
type Request struct {
	Kind           string // models, datasets, spaces or kernels
	Repo           string // with its owner, if it has one
	Call           Call
	Revision, Path string // decoded
	Query          string // as url.Values encodes it
}

const models = "models"

func isKind(segment string) bool {
	return slices.Contains([]string{models, "datasets", "spaces", "kernels"}, segment)
}

var (
	repoSegment = regexp.MustCompile(`^\w[\w.-]{0,95}$`)
	commitHash  = regexp.MustCompile(`^[0-9a-f]{40}$`)
)

// IsCommit reports whether a revision names the same files for ever.
func IsCommit(revision string) bool { return commitHash.MatchString(revision) }

// ParseURL parses a client's request. path is still encoded, and relative to the endpoint.
func ParseURL(path string, query url.Values) (Request, bool) {
	segments, ok := split(path)
	switch {
	case !ok:
		return Request{}, false
	case segments[0] != "api":
		return parseFile(segments)
	case len(segments) < 3 || !isKind(segments[1]):
		return Request{}, false
	}
	r, segments := Request{Kind: segments[1], Query: query.Encode()}, segments[2:]
	calls := []Call{Revision, Tree, PathsInfo, Refs, Commits}
	if !slices.ContainsFunc(segments[1:], func(s string) bool { return slices.Contains(calls, Call(s)) }) {
		segments, calls = append(segments, string(Info)), []Call{Info}
	}
	return r.with(segments, func(c Call) bool { return slices.Contains(calls, c) })
}

func parseFile(segments []string) (Request, bool) {
	r, segments := cutKind(segments)
	return r.with(segments, func(c Call) bool { return c == File })
}

// cutKind takes the kind from the start of a file's address, which leaves it out for a model.
func cutKind(segments []string) (Request, []string) {
	if segments[0] != models && isKind(segments[0]) {
		return Request{Kind: segments[0]}, segments[1:]
	}
	return Request{Kind: models}, segments
}

// with completes r from path segments of the form [OWNER] NAME CALL [REVISION [PATH...]]. accepts
// says which calls may stand there.
func (r Request) with(segments []string, accepts func(Call) bool) (Request, bool) {
	at := 2
	if len(segments) <= at || !accepts(Call(segments[at])) {
		at = 1 // a repository without an owner
	}
	if len(segments) <= at || !accepts(Call(segments[at])) || segments[0] == "api" ||
		slices.ContainsFunc(segments[:at], func(s string) bool { return !repoSegment.MatchString(s) }) {
		return Request{}, false
	}
	r.Repo, r.Call = strings.Join(segments[:at], "/"), Call(strings.TrimPrefix(segments[at], documentMark))
	rest := segments[at+1:]
	if len(rest) > 0 {
		r.Revision, r.Path = rest[0], strings.Join(rest[1:], "/")
	}
	if r.Call == Tree {
		r.Path = strings.TrimRight(r.Path, "/")
	}
	s, known := r.Call.shape()
	fits := (r.Revision != "") == s.revision && (r.Path == "" || s.path) && (r.Path != "" || !s.needsPath)
	return r, known && fits
}

// split returns the decoded segments of a path.
func split(path string) ([]string, bool) {
	segments := strings.Split(path, "/")
	for i, s := range segments {
		var err error
		segments[i], err = url.PathUnescape(s)
		if err != nil {
			return nil, false
		}
	}
	return segments, true
}

// documentMark starts the call in a document's name. No repository's name has it.
const documentMark = "@"

// Name returns the key under which r's answer is cached, without the pool's prefix. All names
// of one repository share a prefix. A file's name is its path at the hub, with nothing encoded,
// so the revision of a file must have no slash.
//
//	[KIND/]REPO/resolve/REVISION/PATH
//	[KIND/]REPO/@CALL[/REVISION[/PATH]][?QUERY], with REVISION and PATH encoded
func (r Request) Name() string {
	if r.Call == File {
		return r.repoPath() + "/resolve/" + r.Revision + "/" + r.Path
	}
	name := r.repoPath() + "/" + documentMark + string(r.Call) + r.revisionAndPath()
	if r.Query != "" {
		name += "?" + r.Query
	}
	return name
}

// ParseName is the inverse of Name. In a file's name, the text slash stands for a slash that is
// part of the revision, as in refs/pr/1.
func ParseName(name, slash string) (Request, bool) {
	path, text, _ := strings.Cut(name, "?")
	query, err := url.ParseQuery(text)
	if segments, ok := split(path); ok && err == nil {
		r, segments := cutKind(segments)
		r.Query = query.Encode()
		r, ok = r.with(segments, func(c Call) bool { return strings.HasPrefix(string(c), documentMark) })
		if ok && r.Call != File && r.Name() == name {
			return r, true
		}
	}
	pieces := strings.Split(name, slash)
	for i, piece := range pieces {
		pieces[i] = escapePath(piece)
	}
	segments, _ := split(strings.Join(pieces, "%2F")) // it has just been encoded
	return parseFile(segments)
}

// URL returns r's address, encoded and relative to the hub's or the node's endpoint.
func (r Request) URL() (path, query string) {
	api := "api/" + r.Kind + "/" + r.Repo
	switch r.Call {
	case File, FileInfo:
		return r.repoPath() + "/" + string(File) + r.revisionAndPath(), ""
	case Info:
		return api, r.Query
	case Commit:
		return api + "/" + string(Revision) + r.revisionAndPath(), "expand=sha"
	case PathsInfo:
		return api + "/" + string(r.Call) + r.revisionAndPath(), ""
	}
	return api + "/" + string(r.Call) + r.revisionAndPath(), r.Query
}

func (r Request) repoPath() string {
	if r.Kind == models {
		return r.Repo
	}
	return r.Kind + "/" + r.Repo
}

// revisionAndPath returns "/REVISION/PATH", encoded, without the parts that r lacks.
func (r Request) revisionAndPath() (place string) {
	if r.Revision != "" {
		place = "/" + escapeSegment(r.Revision)
	}
	if r.Path != "" {
		place += "/" + escapePath(r.Path)
	}
	return place
}

func escapeSegment(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

func escapePath(path string) string { return strings.ReplaceAll(escapeSegment(path), "%2F", "/") }

// Immutable reports whether the hub's answer to r, if it has one, never changes.
func (r Request) Immutable() bool {
	return IsCommit(r.Revision) && slices.Contains([]Call{File, FileInfo, Tree, PathsInfo}, r.Call)
}
