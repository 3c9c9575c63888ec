package servers

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/elcache/elcache/wire"
)

// Disk is a set of files that fio reads and writes with O_DIRECT, a chunk at a
// time, with one thread for each file.
type Disk struct {
	fio   *Server
	files int
	each  int64
}

// NewDisk returns files that will hold size bytes in all, beside the servers'.
func (g *Group) NewDisk(files int, size int64) (*Disk, error) {
	s, err := g.newServer(Fio, "")
	return &Disk{fio: s, files: files, each: size / int64(files)}, err
}

// Write writes the files, syncs them, and returns the rate in MiB/s.
func (d *Disk) Write(ctx context.Context) (float64, error) { return d.run(ctx, "write") }

// Read reads what Write wrote, and returns the rate in MiB/s.
func (d *Disk) Read(ctx context.Context) (float64, error) { return d.run(ctx, "read") }

func (d *Disk) run(ctx context.Context, direction string) (float64, error) {
	s := d.fio
	s.args = []string{
		"--output-format=json", "--output=report.json", "--name=file", "--rw=" + direction,
		"--direct=1", "--ioengine=psync", "--end_fsync=1", "--thread", "--group_reporting",
		"--bs=" + strconv.Itoa(wire.ChunkSize), "--numjobs=" + strconv.Itoa(d.files), "--size=" + strconv.FormatInt(d.each, 10),
	}
	if err := s.runToEnd(ctx); err != nil {
		return 0, err
	}
	return readFioReport(filepath.Join(s.dir, "report.json"))
}

func readFioReport(path string) (float64, error) {
	type direction struct {
		BytesPerSecond float64 `json:"bw_bytes"`
	}
	var report struct {
		Jobs []struct{ Read, Write direction }
	}
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &report)
	}
	if err != nil {
		return 0, fmt.Errorf("fio's report: %w", err)
	}
	if len(report.Jobs) != 1 {
		return 0, fmt.Errorf("fio's report has %d groups of jobs, not one", len(report.Jobs))
	}
	return (report.Jobs[0].Read.BytesPerSecond + report.Jobs[0].Write.BytesPerSecond) / (1 << 20), nil
}
