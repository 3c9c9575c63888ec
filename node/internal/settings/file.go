package settings

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"unicode"

	"github.com/BurntSushi/toml"
)

// tree is a TOML table as the parser gives it. The parser could decode straight into the struct,
// but it would read a duration of 30 as 30ns, ignore the case of keys, and name the wrong table in
// its errors.
type tree = map[string]any

// File applies the TOML file at path.
func (l *Loader) File(path string) error {
	text, err := ReadText(path)
	if err != nil {
		return err
	}
	l.file = path
	var document tree
	if _, err := toml.Decode(text, &document); err != nil {
		return syntaxError(path, text, err)
	}
	for _, name := range slices.Sorted(maps.Keys(document)) {
		if e := l.applyTop(name, document[name]); e != nil {
			e.Source = path
			return e
		}
	}
	return nil
}

func (l *Loader) applyTop(name string, value any) *Error {
	sections := fields(l.root)
	section, known := find(sections, name)
	table, isTable := value.(tree)
	entries, _ := tables(value)
	switch {
	case known && section.isList():
		return applyList(section, value)
	case known && isTable:
		return l.applySection(section, table)
	case known:
		return &Error{Key: name, Err: fmt.Errorf("is a section: write [%s] above its settings", name)}
	case isTable || len(entries) > 0:
		return &Error{Key: name, Err: unknown("section", nearest(name, names(sections)))}
	}
	return &Error{Key: name, Err: unknown("setting outside any section", l.suggest("", name))}
}

func (l *Loader) applySection(section field, table tree) *Error {
	known := fields(section.value)
	for _, name := range slices.Sorted(maps.Keys(table)) {
		key := section.name + "." + name
		f, ok := find(known, name)
		if !ok {
			return &Error{Key: key, Err: unknown("setting", l.suggest(section.name, name))}
		}
		l.sources[key] = l.file
		if err := f.set(table[name]); err != nil {
			return &Error{Key: key, Err: err}
		}
	}
	return nil
}

// suggest finds the setting that name was meant to be. It may be spelled right
// and stand in the wrong section.
func (l *Loader) suggest(section, name string) string {
	all := names(l.settings())
	for _, key := range all {
		if !strings.HasPrefix(key, section+".") && strings.HasSuffix(key, "."+name) {
			return key
		}
	}
	return nearest(strings.TrimPrefix(section+"."+name, "."), all)
}

func applyList(list field, value any) *Error {
	entries, ok := tables(value)
	if !ok {
		return &Error{Key: list.name, Err: fmt.Errorf("is a list: write [[%s]], in double brackets, above each entry", list.name)}
	}
	list.value.SetZero()
	for i, table := range entries {
		entry := reflect.New(list.value.Type().Elem()).Elem()
		known := fields(entry)
		label, _ := table[known[0].name].(string)
		for _, name := range slices.Sorted(maps.Keys(table)) {
			var err error
			if f, ok := find(known, name); ok {
				err = f.set(table[name])
			} else {
				err = unknown("setting", nearest(name, names(known)))
			}
			if err != nil {
				return &Error{Table: TableName(list.name, i, label), Key: name, Err: err}
			}
		}
		list.value.Set(reflect.Append(list.value, entry))
	}
	return nil
}

// tables accepts both ways to write a list of tables: [[name]] and name = [{}].
func tables(value any) ([]tree, bool) {
	if list, ok := value.([]tree); ok {
		return list, true
	}
	return listOf[tree](value)
}

// syntaxError rewords the parser's error without the text at which it
// failed, which may be a secret.
func syntaxError(path, text string, err error) error {
	parse, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return &Error{Source: path, Err: err}
	}
	const quoteIt = `text, sizes and durations go in straight quotes, as in "1GiB"`
	message, _, _ := strings.Cut(parse.Message, " but ")
	message = strings.TrimSuffix(message, ",")
	starts := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(message, p) })
	}
	lines := strings.Split(text, "\n")
	line := lines[max(0, min(parse.Position.Line, len(lines))-1)]
	invisible := func(r rune) bool { return r > unicode.MaxASCII && !unicode.IsPrint(r) }
	switch {
	case strings.HasPrefix(line, "```"):
		message = "a Markdown code fence is not TOML: remove the line"
	case strings.ContainsFunc(line, invisible):
		message = "not valid TOML; the line holds a no-break space or another invisible character: type it again"
	case starts("invalid escape", "Escaped") || strings.Contains(message, "hexadecimal digits after"):
		message = "a backslash starts an escape: put the value in single quotes to keep it"
	case starts("expected value", "expected a top-level item"):
		message = "expected one value and the end of the line: " + quoteIt
	case !starts("expected", "unexpected", "Key ", "strings cannot", "TOML files"):
		message = "not a TOML value: " + quoteIt
	}
	source := fmt.Sprintf("%s:%d", path, parse.Position.Line)
	return &Error{Source: source, Key: parse.LastKey, Err: errors.New(message)}
}
