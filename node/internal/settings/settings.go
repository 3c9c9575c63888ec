// Package settings fills a struct from a TOML file, the environment and
// overrides, and prints it again. It works by reflection and knows no setting by
// name: a new field in node.Config needs no change here. Start with Loader.
//
// The struct's fields are sections (structs) or lists of tables (slices of
// structs). A field's toml tag is its name, optionally followed by ",secret"
// for a value that is never shown or ",url" for one whose credentials are not.
// A setting's Go type decides how it is written:
//
//	string, bool, int, float64   as in TOML
//	int64                        a size: "1.5GiB", "2 GB" or a number of bytes
//	time.Duration                "200ms", "1h30m", "7d"
//	[]string                     a list, or "a,b"
//	[]int                        proportions: "1:2:3"
//	map[string]string            a table
package settings

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// Error is an error in one setting.
type Error struct {
	Source string // the file or variable that gave the value, if one did
	Table  string // which entry of a list of tables; see TableName
	Key    string // section.key, or the key within Table
	Err    error

	overridden bool
}

func (e *Error) Error() string {
	parts := []string{e.Source, e.Table, e.Key, e.Err.Error()}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ": ")
}

func (e *Error) Unwrap() error { return e.Err }

// Override returns the key of the override that gave the value, if one did,
// so that a command can name its flag.
func (e *Error) Override() string {
	if e.overridden {
		return e.Key
	}
	return ""
}

// TableName names the entry at index i of a list of tables: by its label, which
// is its first setting, or else by its position.
func TableName(list string, i int, label string) string {
	if label == "" {
		return fmt.Sprintf("%s number %d", list, i+1)
	}
	return fmt.Sprintf("%s %.80q", list, label)
}

// Loader applies sources to one struct, each over those before it, and
// remembers where each value came from.
type Loader struct {
	root    reflect.Value
	file    string
	sources map[string]string // by section.key; "" is an override
}

// NewLoader returns a loader for target, which holds the defaults.
func NewLoader[T any](target *T) *Loader {
	return &Loader{root: reflect.ValueOf(target).Elem(), sources: map[string]string{}}
}

// Override applies values that are keyed section.key.
func (l *Loader) Override(values map[string]string) error {
	known := l.settings()
	for _, key := range slices.Sorted(maps.Keys(values)) {
		f, ok := find(known, key)
		if !ok {
			return &Error{Key: key, Err: unknown("setting", nearest(key, names(known)))}
		}
		l.sources[key] = ""
		if err := f.setText(values[key]); err != nil {
			return l.Attribute(&Error{Key: key, Err: err})
		}
	}
	return nil
}

// Attribute adds to e the source of the setting that it is about.
func (l *Loader) Attribute(e *Error) error {
	if e.Table != "" {
		e.Source = l.file
	} else if source, ok := l.sources[e.Key]; ok {
		e.Source, e.overridden = source, source == ""
	}
	return e
}

// settings returns the fields of all sections, named section.key.
func (l *Loader) settings() []field {
	var all []field
	for _, section := range fields(l.root) {
		if section.isList() {
			continue
		}
		for _, f := range fields(section.value) {
			f.name = section.name + "." + f.name
			all = append(all, f)
		}
	}
	return all
}

// field is a section, a list of tables or a setting.
type field struct {
	name   string
	option string // what follows the comma in its tag
	value  reflect.Value
}

func (f field) isList() bool { return f.value.Kind() == reflect.Slice }

func fields(v reflect.Value) []field {
	var all []field
	for i := range v.NumField() {
		name, option, _ := strings.Cut(v.Type().Field(i).Tag.Get("toml"), ",")
		if name != "" && name != "-" {
			all = append(all, field{name, option, v.Field(i)})
		}
	}
	return all
}

func find(among []field, name string) (field, bool) {
	i := slices.IndexFunc(among, func(f field) bool { return f.name == name })
	if i < 0 {
		return field{}, false
	}
	return among[i], true
}

func names(of []field) []string {
	all := make([]string, len(of))
	for i, f := range of {
		all[i] = f.name
	}
	return all
}
