package settings

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// serviceLink matches the NAME=value pairs that Kubernetes gives a pod for each
// service. Those of a service called elcache-cluster look like our own.
var serviceLink = regexp.MustCompile(`^\w+_(SERVICE_HOST|SERVICE_PORT\w*|PORT_\d+_(TCP|UDP|SCTP)\w*)=|^\w+_PORT=(tcp|udp|sctp)://`)

// Environ applies the variables PREFIX_SECTION_KEY among environ's NAME=value
// pairs. An unknown key in a known section is an error; other names are left
// to other programs.
func (l *Loader) Environ(prefix string, environ []string) error {
	variable := func(key string) string {
		return prefix + "_" + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
	}
	known := l.settings()
	variables := make([]string, len(known))
	for i, f := range known {
		variables[i] = variable(f.name)
	}
	for _, pair := range environ {
		name, text, _ := strings.Cut(pair, "=")
		if i := slices.Index(variables, name); i >= 0 {
			l.sources[known[i].name] = name
			if err := known[i].setText(text); err != nil {
				return &Error{Source: name, Key: known[i].name, Err: err}
			}
			continue
		}
		for _, section := range fields(l.root) {
			if !strings.HasPrefix(name, variable(section.name+".")) || serviceLink.MatchString(pair) {
				continue
			}
			if section.isList() {
				return &Error{Source: name, Err: fmt.Errorf("a [[%s]] can only be set in the file", section.name)}
			}
			return &Error{Source: name, Err: unknown("variable", nearest(name, variables))}
		}
	}
	return nil
}
