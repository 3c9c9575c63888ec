package settings

import (
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
)

// hidden stands in for a secret.
const hidden = "HIDDEN"

// Format writes source as a TOML file, without its secrets.
func Format[T any](source T) string {
	var b strings.Builder
	write := func(header string, table reflect.Value) {
		fmt.Fprintf(&b, "\n%s\n", header)
		for _, f := range fields(table) {
			fmt.Fprintf(&b, "%s = %s\n", f.name, f.format())
		}
	}
	for _, section := range fields(reflect.ValueOf(source)) {
		if !section.isList() {
			write("["+section.name+"]", section.value)
			continue
		}
		for i := range section.value.Len() {
			write("[["+section.name+"]]", section.value.Index(i))
		}
	}
	return strings.TrimPrefix(b.String(), "\n")
}

func (f field) format() string {
	var parts []string
	switch v := f.value.Interface().(type) {
	case string:
		return quote(f.hide(v))
	case int64:
		return quote(FormatSize(v))
	case time.Duration:
		return quote(formatDuration(v))
	case []int:
		for _, n := range v {
			parts = append(parts, strconv.Itoa(n))
		}
		return quote(strings.Join(parts, ":"))
	case []string:
		for _, s := range v {
			parts = append(parts, quote(f.hide(s)))
		}
		return "[" + strings.Join(parts, ", ") + "]"
	case map[string]string:
		for _, name := range slices.Sorted(maps.Keys(v)) {
			parts = append(parts, quote(name)+" = "+quote(f.hide(v[name])))
		}
		return "{" + strings.Join(parts, ", ") + "}"
	default:
		return fmt.Sprint(v)
	}
}

func (f field) hide(text string) string {
	if text == "" || f.option == "" {
		return text
	}
	u, err := url.Parse(text)
	if f.option != "url" || err != nil || u.Host == "" {
		return hidden
	}
	if u.User != nil {
		u.User = url.User(hidden)
	}
	if u.RawQuery != "" {
		u.RawQuery = hidden
	}
	return u.String()
}

// quote writes a TOML string. Go's own escapes are not all TOML's.
func quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			b.WriteString(`\` + string(r))
		case strconv.IsPrint(r) && r != '\ufffd':
			b.WriteRune(r)
		default:
			fmt.Fprintf(&b, `\U%08X`, r)
		}
	}
	return `"` + b.String() + `"`
}
