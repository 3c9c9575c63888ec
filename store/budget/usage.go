package budget

// Usage is the state of one class.
type Usage struct {
	Used, Size int64
	Waiting    int
}

// Usage returns the state of each class, by its name.
func (b *Budget) Usage() map[string]Usage {
	uploads := b.Uploads.usage()
	for _, p := range b.pools {
		chunks := p.Chunks.usage()
		uploads.Used += chunks.Used
		uploads.Size += chunks.Size
		uploads.Waiting += chunks.Waiting + p.Values.usage().Waiting
	}
	return map[string]Usage{
		"connections": b.Connections.usage(), "requests": b.Requests.usage(), "uploads": uploads,
		"to_peers": b.ToPeers.usage(), "from_peers": b.FromPeers.usage(), "reads": b.Reads.usage(),
	}
}

func (s *Share) usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Usage{Used: s.used.Load() + s.size - s.limit.Load(), Size: s.size, Waiting: len(s.queue)}
}
