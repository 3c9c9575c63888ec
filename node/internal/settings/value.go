package settings

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// set stores a value from the TOML parser. Only values that cannot be secrets
// appear in its errors.
func (f field) set(value any) error {
	if text, ok := value.(string); ok {
		return f.setText(text)
	}
	switch target := f.value.Addr().Interface().(type) {
	case *string:
		return errors.New("must be text in quotes")
	case *[]string:
		list, ok := listOf[string](value)
		if !ok {
			return errors.New(`must be a list of text, such as ["a", "b"]`)
		}
		*target = list
		return nil
	case *map[string]string:
		return setTable(target, value)
	case *[]int:
		list, ok := listOf[int64](value)
		if !ok {
			return errors.New(`must be proportions, such as "1:2:3"`)
		}
		*target = nil
		for _, n := range list {
			*target = append(*target, int(n))
		}
		return nil
	}
	switch v := value.(type) {
	case int64, bool:
		return f.setText(fmt.Sprint(v))
	case float64:
		return f.setText(strconv.FormatFloat(v, 'f', -1, 64))
	}
	return errors.New("must be a single value, not a list, a table or a date")
}

// setText stores a value as a variable or a flag spells it.
func (f field) setText(text string) (err error) {
	trimmed := strings.TrimSpace(text)
	switch target := f.value.Addr().Interface().(type) {
	case *string:
		*target = text
	case *bool:
		*target, err = parseBool(trimmed)
	case *int:
		*target, err = strconv.Atoi(trimmed)
		if err != nil {
			err = fmt.Errorf("%.40q is not a whole number", text)
		}
	case *float64:
		*target, err = strconv.ParseFloat(trimmed, 64)
		if err != nil || math.IsNaN(*target) {
			err = fmt.Errorf("%.40q is not a number such as 0.25", text)
		}
	case *int64:
		*target, err = parseSize(trimmed)
	case *time.Duration:
		*target, err = parseDuration(trimmed)
	case *[]int:
		*target, err = parseProportions(trimmed)
	case *[]string:
		*target = append([]string(nil), strings.Fields(strings.ReplaceAll(text, ",", " "))...)
	default:
		err = errNotTable
	}
	return err
}

var errNotTable = errors.New(`must be a table of text, such as { Name = "value" }`)

func setTable(target *map[string]string, value any) error {
	table, ok := value.(tree)
	if !ok {
		return errNotTable
	}
	*target = make(map[string]string, len(table))
	for name, v := range table {
		text, ok := v.(string)
		if !ok {
			return errNotTable
		}
		(*target)[name] = text
	}
	return nil
}

// listOf returns the elements of a TOML array that holds nothing but T.
func listOf[T string | int64 | tree](value any) (list []T, ok bool) {
	elements, ok := value.([]any)
	for _, element := range elements {
		v, ok := element.(T)
		if !ok {
			return nil, false
		}
		list = append(list, v)
	}
	return list, ok
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false", text)
}

func parseProportions(text string) ([]int, error) {
	if text == "" {
		return nil, nil
	}
	var list []int
	for part := range strings.SplitSeq(text, ":") {
		n, err := strconv.Atoi(strings.TrimSpace(part))
		if err != nil {
			return nil, fmt.Errorf(`%.40q is not proportions such as "1:2:3"`, text)
		}
		list = append(list, n)
	}
	return list, nil
}
