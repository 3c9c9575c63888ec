package settings

import (
	"reflect"
	"slices"
)

// Changed names the settings in which two structs differ, as errors name them. Entries of
// a list are matched by their labels, and one that only either struct has is named whole.
func Changed[T any](before, after T) (names []string) {
	sections := fields(reflect.ValueOf(after))
	for i, old := range fields(reflect.ValueOf(before)) {
		if old.isList() {
			names = append(names, changedInList(old.name, old.value, sections[i].value)...)
		} else {
			names = append(names, changedIn(old.name+".", old.value, sections[i].value)...)
		}
	}
	return names
}

func changedIn(prefix string, before, after reflect.Value) (names []string) {
	now := fields(after)
	for i, old := range fields(before) {
		old.option, now[i].option = "", "" // so that secrets are compared too
		if old.format() != now[i].format() {
			names = append(names, prefix+old.name)
		}
	}
	return names
}

func changedInList(list string, before, after reflect.Value) (names []string) {
	labels := func(entries reflect.Value) (all []string) {
		for i := range entries.Len() {
			all = append(all, TableName(list, i, fields(entries.Index(i))[0].value.String()))
		}
		return all
	}
	old, now := labels(before), labels(after)
	for i, label := range old {
		if j := slices.Index(now, label); j >= 0 {
			names = append(names, changedIn(label+": ", before.Index(i), after.Index(j))...)
		} else {
			names = append(names, label)
		}
	}
	return append(names, slices.DeleteFunc(now, func(label string) bool { return slices.Contains(old, label) })...)
}
