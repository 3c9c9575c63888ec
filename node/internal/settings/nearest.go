package settings

import (
	"fmt"
	"slices"
	"strings"
)

func unknown(what, suggestion string) error {
	return fmt.Errorf("unknown %s: the nearest is %s", what, suggestion)
}

// nearest returns the candidate that name was most likely meant to be.
func nearest(name string, candidates []string) string {
	const longest = 128 // bounds the work; no setting's name comes near it
	name = strings.ToLower(name[:min(len(name), longest)])
	var best string
	var least int
	for _, c := range candidates {
		lower := strings.ToLower(c)
		cost := 2 * distance(name, lower)
		if strings.HasPrefix(lower, name) || strings.HasPrefix(name, lower) || hasWords(lower, name) {
			cost = min(cost, 3) // a missing or extra word ranks between one typo and two
		}
		if best == "" || cost < least {
			best, least = c, cost
		}
	}
	return best
}

// hasWords reports whether every word of name is one of candidate's.
func hasWords(candidate, name string) bool {
	parts := func(r rune) bool { return r == '.' || r == '_' }
	words := strings.FieldsFunc(candidate, parts)
	return !slices.ContainsFunc(strings.FieldsFunc(name, parts), func(w string) bool { return !slices.Contains(words, w) })
}

// distance counts the bytes to insert, remove or change to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
