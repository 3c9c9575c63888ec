package servers

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// DropPageCache has the system forget what it has cached of a node's record logs. A node
// reads its other files with O_DIRECT.
func (s *Server) DropPageCache() error {
	return filepath.WalkDir(filepath.Join(s.dir, "data"), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".log" {
			return err
		}
		f, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) { // the node has just compacted it
			return nil
		}
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), dropPages(f), f.Close()) // unwritten pages would stay
	})
}
