// Package doccheck tests that what the Markdown files refer to exists. It builds and
// starts nothing. The commands on those pages are run by package e2e.
package doccheck

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// checkout is the top of the repository.
const checkout = "../../.."

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// pages returns the paths of the README and of all Markdown files under docs.
func pages(t *testing.T) []string {
	t.Helper()
	found := []string{filepath.Join(checkout, "README.md")}
	err := filepath.WalkDir(filepath.Join(checkout, "docs"), func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".md" {
			found = append(found, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// matches returns the first group of each match.
func matches(pattern, text string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

// prose returns a page without its code blocks, in which # starts no heading.
func prose(t *testing.T, page string) string {
	t.Helper()
	return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(read(t, page), "")
}

// links returns the targets of a page's relative links.
func links(t *testing.T, page string) []string {
	t.Helper()
	return matches(`\]\(([^):]+)\)`, prose(t, page))
}

// anchors returns the anchors that GitHub makes of a page's headings.
func anchors(t *testing.T, page string) (found []string) {
	t.Helper()
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, heading := range matches(`(?m)^#+ (.*)`, prose(t, page)) {
		found = append(found, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return found
}

func TestLinksResolve(t *testing.T) {
	for _, page := range pages(t) {
		for _, link := range links(t, page) {
			path, anchor, _ := strings.Cut(link, "#")
			target := page
			if path != "" {
				target = filepath.Join(filepath.Dir(page), path)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s: no heading for %s", page, link)
			}
		}
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	all := pages(t)
	listed := links(t, all[0])
	for _, page := range all[1:] {
		if path := strings.TrimPrefix(page, checkout+"/"); !slices.Contains(listed, path) {
			t.Errorf("README.md has no link to %s", path)
		}
	}
}

func TestJustRecipesExist(t *testing.T) {
	recipes := matches(`(?m)^([a-z-]+)\b.*:`, read(t, filepath.Join(checkout, "justfile")))
	for _, page := range pages(t) {
		for _, name := range matches("(?m)(?:`|^)just ([a-z-]+)(?:`| \\[| \\d| +#|$)", read(t, page)) {
			if !slices.Contains(recipes, name) {
				t.Errorf("%s: the justfile has no recipe %s", page, name)
			}
		}
	}
}
