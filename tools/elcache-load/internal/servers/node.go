package servers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/wire"
)

// Node holds the settings in which an ElCache node differs from the defaults.
type Node struct {
	Memory int64
	Disk   int64  // 0: no disk tier
	Origin string // if set, the URL that OriginPool reads through to
	Token  string // if set, every read and write needs it
	S3     bool   // it speaks S3, and has every bucket
	seed   string
}

// OriginPool is the prefix of the keys that come from a node's origin.
const OriginPool = "origin/"

// StartNode starts ElCache and waits until it is ready.
func (g *Group) StartNode(ctx context.Context, n Node) (*Server, error) {
	s, err := g.newServer(ElCache, protocol.ELCA)
	if err == nil {
		s.HTTPAddr, err = g.freeAddr()
	}
	if err != nil {
		return nil, err
	}
	s.args = []string{
		"--listen", s.Addr, "--http", s.HTTPAddr, "--dir", filepath.Join(s.dir, "data"),
		"--memory", strconv.FormatInt(n.Memory, 10), "--disk", strconv.FormatInt(n.Disk, 10),
	}
	if n.S3 {
		s.S3Addr, err = g.freeAddr()
		if err != nil {
			return nil, err
		}
		s.args, s.env = append(s.args, "--s3", s.S3Addr), append(s.env, "ELCACHE_S3_ANY_BUCKET=true")
	}
	if n.Token != "" {
		s.Token, s.env = n.Token, append(s.env, "ELCACHE_AUTH_READ_TOKEN="+n.Token, "ELCACHE_AUTH_WRITE_TOKEN="+n.Token)
	}
	if g.far != nil {
		s.env = append(s.env, "ELCACHE_AUTH_OPEN=true") // only the load can reach it
	}
	if n.seed != "" {
		s.args = append(s.args, "--seeds", n.seed)
	}
	if n.Origin != "" {
		config := filepath.Join(s.dir, "elcache.toml")
		if err := os.WriteFile(config, fmt.Appendf(nil, "[[pool]]\nprefix = %q\norigin = %q\n", OriginPool, n.Origin), 0o600); err != nil {
			return nil, err
		}
		s.args = append(s.args, "--config", config)
	}
	if err := s.Restart(ctx); err != nil {
		return nil, err
	}
	return s, s.Await(ctx, "become ready", startTimeout, func(ctx context.Context) error {
		_, err := s.get(ctx, "/ready")
		return err
	})
}

// StartCluster starts size nodes and waits until each sees all of them active.
func (g *Group) StartCluster(ctx context.Context, n Node, size int) ([]*Server, error) {
	var nodes []*Server
	for range size {
		s, err := g.StartNode(ctx, n)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, s)
		n.seed = nodes[0].Addr
	}
	return nodes, awaitActive(ctx, nodes)
}

// StopLast kills the last node of a cluster, and returns the others once they all
// count it as failed.
func StopLast(ctx context.Context, nodes []*Server) ([]*Server, error) {
	rest := nodes[:len(nodes)-1]
	if err := nodes[len(rest)].Kill(); err != nil {
		return nil, err
	}
	return rest, awaitActive(ctx, rest)
}

// awaitActive waits until each node sees as many active members as there are nodes.
func awaitActive(ctx context.Context, nodes []*Server) error {
	for _, s := range nodes {
		err := s.Await(ctx, "see its peers", startTimeout, func(ctx context.Context) error { return s.sees(ctx, len(nodes)) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) sees(ctx context.Context, size int) error {
	var view struct{ Nodes []struct{ State string } }
	body, err := s.get(ctx, "/cluster")
	if err == nil {
		err = json.Unmarshal(body, &view)
	}
	active := 0
	for _, n := range view.Nodes {
		if n.State == wire.StateActive.String() {
			active++
		}
	}
	if err == nil && active != size {
		return fmt.Errorf("%d nodes are active, not %d", active, size)
	}
	return err
}

func (s *Server) get(ctx context.Context, path string) ([]byte, error) {
	const maxBody = 1 << 20
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+s.HTTPAddr+path, http.NoBody)
	if err != nil {
		return nil, err
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return nil, err
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answers %s", path, response.Status)
	}
	return body, errors.Join(err, response.Body.Close())
}
