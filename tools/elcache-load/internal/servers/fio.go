package servers

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	"github.com/elcache/elcache/wire"
)

// Disk is a set of files that fio reads and writes with O_DIRECT,
// with one thread for each file.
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

// DiskRate is what one run of fio reached.
type DiskRate struct {
	MiBPerSecond, OpsPerSecond float64
	CPU                        float64 // microseconds for each operation
}

// Write writes the files and syncs them.
func (d *Disk) Write(ctx context.Context) (DiskRate, error) { return d.inOrder(ctx, "write") }

// Read reads what Write wrote.
func (d *Disk) Read(ctx context.Context) (DiskRate, error) { return d.inOrder(ctx, "read") }

func (d *Disk) inOrder(ctx context.Context, direction string) (DiskRate, error) {
	return d.run(ctx, "--rw="+direction, "--ioengine=psync", "--end_fsync=1", "--bs="+strconv.Itoa(wire.ChunkSize))
}

// ReadRandom reads pieces of what Write wrote for some time, with depth of them in flight for each file.
func (d *Disk) ReadRandom(ctx context.Context, size uint64, depth int, length time.Duration) (DiskRate, error) {
	engine := "posixaio"
	if runtime.GOOS == "linux" {
		engine = "libaio"
	}
	return d.run(ctx, "--rw=randread", "--ioengine="+engine, "--randrepeat=0", "--time_based",
		fmt.Sprintf("--bs=%d", size), fmt.Sprintf("--iodepth=%d", depth), fmt.Sprintf("--runtime=%dms", length.Milliseconds()))
}

func (d *Disk) run(ctx context.Context, args ...string) (DiskRate, error) {
	s := d.fio
	s.args = append([]string{
		"--output-format=json", "--output=report.json", "--name=file", "--direct=1", "--thread", "--group_reporting",
		"--numjobs=" + strconv.Itoa(d.files), "--size=" + strconv.FormatInt(d.each, 10),
	}, args...)
	if err := s.runToEnd(ctx); err != nil {
		return DiskRate{}, err
	}
	return readFioReport(filepath.Join(s.dir, "report.json"))
}

func readFioReport(path string) (DiskRate, error) {
	type direction struct {
		BytesPerSecond float64 `json:"bw_bytes"`
		OpsPerSecond   float64 `json:"iops"`
		Ops            float64 `json:"total_ios"`
	}
	var report struct {
		Jobs []struct {
			Read, Write   direction
			Milliseconds  float64 `json:"job_runtime"` // of all threads together
			UserPercent   float64 `json:"usr_cpu"`
			SystemPercent float64 `json:"sys_cpu"`
		}
	}
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &report)
	}
	if err != nil {
		return DiskRate{}, fmt.Errorf("fio's report: %w", err)
	}
	if len(report.Jobs) != 1 {
		return DiskRate{}, fmt.Errorf("fio's report has %d groups of jobs, not one", len(report.Jobs))
	}
	j := report.Jobs[0]
	return DiskRate{
		MiBPerSecond: (j.Read.BytesPerSecond + j.Write.BytesPerSecond) / (1 << 20),
		OpsPerSecond: j.Read.OpsPerSecond + j.Write.OpsPerSecond,
		CPU:          1000 * j.Milliseconds * (j.UserPercent + j.SystemPercent) / 100 / max(j.Read.Ops+j.Write.Ops, 1),
	}, nil
}
