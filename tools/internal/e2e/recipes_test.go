package e2e

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"
)

// recipe returns one section of the guides that set up other programs.
func recipe(t testing.TB, heading string) string {
	t.Helper()
	guides := readFile(t, checkout, "docs/guides/recipes.md") + readFile(t, checkout, "docs/guides/build-cache.md")
	return mustMatch(t, `(?s)\n## `+heading+`\n(.*?)(?:\n##? |\z)`, guides)[0]
}

// machine is a directory in which a user runs commands, with settings and caches of its own.
type machine struct {
	t   *testing.T
	dir string
	env []string
}

func newMachine(t *testing.T, files map[string]string) *machine {
	m := &machine{t: t, dir: t.TempDir()}
	m.env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + m.dir}
	if err := os.CopyFS(m.dir, filesOf(files)); err != nil {
		t.Fatal(err)
	}
	return m
}

func filesOf(files map[string]string) fs.FS {
	all := fstest.MapFS{}
	for name, text := range files {
		all[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return all
}

// sh runs a script, and returns all that it prints.
func (m *machine) sh(script string) string {
	m.t.Helper()
	ctx, cancel := context.WithTimeout(m.t.Context(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-ec", script)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = m.dir, m.env, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	out, err := cmd.CombinedOutput()
	if err != nil {
		m.t.Fatalf("%s\n%v\n%s", script, err, out)
	}
	return string(out)
}

func (m *machine) expect(script, pattern string) {
	m.t.Helper()
	mustMatch(m.t, "("+pattern+")", m.sh(script))
}

func TestRecipes(t *testing.T) {
	t.Parallel()
	files := goModule(t)
	maps.Copy(files, aptRepository())
	origin := httptest.NewServer(http.FileServerFS(filesOf(files)))
	t.Cleanup(origin.Close)
	pools := codeBlocks(t, recipe(t, "Go modules")+recipe(t, "apt"), "toml")
	nodes := startCluster(t, 3, configFile(t, regexp.MustCompile(`https://\w+\.example`).ReplaceAllString(pools, origin.URL))...)
	// The second user of each tool has another node in the first one's place.
	turns := [][]*daemon{nodes, {nodes[2], nodes[0], nodes[1]}}
	for heading, test := range map[string]func(*testing.T, []string){
		"sccache": recipeSccache, "rclone": recipeRclone, "Nix": recipeNix, "Turborepo": recipeTurborepo,
		"Go modules": recipeGoModules, "apt": recipeApt, "ffmpeg": recipeFfmpeg,
	} {
		t.Run(heading, func(t *testing.T) {
			t.Parallel()
			var scripts []string
			for _, order := range turns {
				scripts = append(scripts, codeBlocks(t, recipe(t, heading), "(?:sh|text)", order...))
			}
			test(t, scripts)
		})
	}
}

func recipeSccache(t *testing.T, scripts []string) {
	need(t, "cc")
	if help := run(t, exec.Command(need(t, "sccache"), "--help")); !regexp.MustCompile(`WebDAV: +true`).Match(help) {
		t.Skip("this sccache was built without WebDAV")
	}
	m := newMachine(t, map[string]string{"main.c": "int main(void) { return 0; }\n"})
	_, port, _ := strings.Cut(freeAddress(t), ":")
	m.env = append(m.env, "SCCACHE_SERVER_PORT="+port, "SCCACHE_IDLE_TIMEOUT=60")
	// The server stores a result after it has answered, and before it stops.
	const stop = "trap 'sccache --stop-server' EXIT; rm -f main.o\n"
	m.expect(stop+scripts[0], `Cache misses +1\n`)
	m.expect(stop+scripts[1]+"cc main.o && ./a.out", `Cache hits +1\n`)
}

func recipeRclone(t *testing.T, scripts []string) {
	need(t, "rclone")
	m := newMachine(t, map[string]string{
		"photos/a b+c%41&é#?.jpg": "odd", "photos/empty": "", "photos/deep/er/large": string(randomBytes(1, 5*mib)), "photos/deep/gone": "x",
	})
	m.expect(scripts[0], "4 matching files")
	m.expect("rm photos/deep/gone; "+strings.Replace(scripts[1], "rclone copy", "rclone sync", 1), "3 matching files")
}

func recipeNix(t *testing.T, scripts []string) {
	need(t, "nix")
	m := newMachine(t, map[string]string{"data": "built once\n"})
	// Nix makes its stores read-only.
	t.Cleanup(func() { run(t, exec.Command("chmod", "-R", "u+w", m.dir)) })
	m.env = append(m.env, "NIX_CONF_DIR="+m.dir, "NIX_CONFIG=experimental-features = nix-command\nsubstituters =\nbuild-users-group =\nstore = "+m.dir+"/store") //nolint:misspell // Nix's word
	m.expect("STORE_PATH=$(nix-store --add data)\n"+scripts[0]+"cat other-store$STORE_PATH", "built once")
}

func recipeTurborepo(t *testing.T, scripts []string) {
	for _, program := range []string{"turbo", "npm", "curl"} {
		need(t, program)
	}
	for i, want := range []string{"cache miss, executing", "cache hit, replaying"} {
		m := newMachine(t, map[string]string{
			"app/package.json":      `{"name": "app", "packageManager": "npm@9.0.0", "scripts": {"build": "echo built > out"}}`,
			"app/package-lock.json": `{"name": "app", "lockfileVersion": 3, "packages": {}}`,
			"app/turbo.json":        `{"tasks": {"build": {"outputs": ["out"], "inputs": ["package.json"], "passThroughEnv": ["npm_config_*"]}}}`,
		})
		m.env = append(m.env, "TURBO_TELEMETRY_DISABLED=1", "TURBO_NO_UPDATE_NOTIFIER=1", "TURBO_DAEMON=false", "npm_config_update_notifier=false", "npm_config_offline=true")
		m.expect("cd app\n"+scripts[i]+"cat out", `(?s)Remote caching enabled.*`+want+`.*built\n\z`)
	}
}

// goModule returns the files of a proxy for one module, whose capital letter is escaped in paths.
func goModule(t *testing.T) map[string]string {
	const mod, at = "module example.com/Greet\n", "example.com/!greet/@v/v1.0.0"
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	f, err := w.Create("example.com/Greet@v1.0.0/go.mod")
	if err == nil {
		_, err = f.Write([]byte(mod))
	}
	if err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return map[string]string{at + ".info": `{"Version": "v1.0.0"}`, at + ".mod": mod, at + ".zip": archive.String()}
}

func recipeGoModules(t *testing.T, scripts []string) {
	for _, script := range scripts {
		m := newMachine(t, map[string]string{"app/go.mod": "module app\n\ngo 1.20\n\nrequire example.com/Greet v1.0.0\n"})
		m.env = append(m.env, "GOSUMDB=off", "GOTOOLCHAIN=local", "GOFLAGS=-modcacherw")
		m.expect("go telemetry off; cd app\n"+script+"cat ../go/pkg/mod/example.com/*/go.mod", "module example.com/Greet")
	}
}

const aptPackage = "what a package holds\n"

// aptRepository returns the files of an unsigned mirror with one package.
func aptRepository() map[string]string {
	const name, index = "pool/greet_1.0+b1~rc_all.deb", "main/binary-amd64/Packages"
	packages := fmt.Sprintf("Package: greet\nVersion: 1.0+b1~rc\nArchitecture: all\nFilename: %s\nSize: %d\nSHA256: %x\n", name, len(aptPackage), sha256.Sum256([]byte(aptPackage)))
	release := fmt.Sprintf("Suite: stable\nDate: Mon, 01 Jan 2024 00:00:00 UTC\nComponents: main\nArchitectures: amd64\nSHA256:\n %x %d %s\n", sha256.Sum256([]byte(packages)), len(packages), index)
	return map[string]string{"debian/" + name: aptPackage, "debian/dists/stable/" + index: packages, "debian/dists/stable/Release": release}
}

func recipeApt(t *testing.T, sources []string) {
	need(t, "apt-get")
	for _, source := range sources {
		m := newMachine(t, map[string]string{"etc/apt/sources.list": source, "var/lib/dpkg/status": ""})
		settings := `Dir "` + m.dir + `"; APT::Architecture "amd64"; APT::Sandbox::User "root"; Acquire::AllowInsecureRepositories "true";`
		writeFileIn(t, m.dir, "apt.conf", []byte(settings+"\n"))
		m.env = append(m.env, "APT_CONFIG="+filepath.Join(m.dir, "apt.conf"))
		m.expect(`mkdir -p var/lib/apt/lists/partial var/cache/apt/archives/partial
			apt-get update; apt-get update; apt-get download --allow-unauthenticated greet; cat greet*.deb`, aptPackage)
	}
}

func recipeFfmpeg(t *testing.T, scripts []string) {
	for _, program := range []string{"ffmpeg", "ffprobe", "curl"} {
		need(t, program)
	}
	m := newMachine(t, nil)
	// The publisher can exit before its last puts are stored.
	publish, play, _ := strings.Cut(scripts[0], "\nffmpeg -live")
	m.sh("ffmpeg -f lavfi -i testsrc=duration=5:size=160x120:rate=10 -g 10 -c:v mpeg2video talk.mp4\n" + publish)
	playlist := mustMatch(t, `(http://\S+)`, play)[0]
	published := time.Now()
	eventually(t, "the stream is complete", func() bool {
		if strings.Contains(m.sh("curl -sS "+playlist), "ENDLIST") {
			return true
		}
		if time.Since(published) > 5*time.Second { // ffmpeg has dropped them, and the page says to publish again
			m.sh(publish[strings.LastIndex(publish, "\n"):])
			published = time.Now()
		}
		return false
	})
	m.sh("ffmpeg -live" + play)
	frames := strings.Fields(m.sh("for f in frame.png copy.ts; do ffprobe -v error -count_packets -show_entries stream=nb_read_packets -of default=nw=1:nk=1 $f; done"))
	if !slices.Equal(slices.Compact(frames), []string{"1", "50"}) {
		t.Errorf("the picture and the copy have %q frames", frames)
	}
}
