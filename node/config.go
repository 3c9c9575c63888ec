package node

import (
	"log/slog"
	"time"
)

// Config holds every setting of a node. Start from DefaultConfig or LoadConfig: the zero value is
// not valid. The toml tags give each setting's name in elcache.toml, and
// docs/reference/configuration.md is the reference.
type Config struct {
	Node    NodeConfig    `toml:"node"`
	S3      S3Config      `toml:"s3"`
	Memory  MemoryConfig  `toml:"memory"`
	Disk    DiskConfig    `toml:"disk"`
	Cluster ClusterConfig `toml:"cluster"`
	Auth    AuthConfig    `toml:"auth"`
	Limits  LimitsConfig  `toml:"limits"`
	Pools   []PoolConfig  `toml:"pool"`

	// Logger gets the node's log. If it is nil the node logs to standard
	// error, as Node.LogLevel and Node.LogFormat say.
	Logger *slog.Logger `toml:"-"`
	// Version is what the node reports in its statistics and metrics. If it is empty, the node
	// reports the version of this module that the program was built with.
	Version string `toml:"-"`
}

// NodeConfig says where a node listens and how it reports.
type NodeConfig struct { //nolint:revive // named for its section, like the others
	// Listen is the host:port for ELCA. Port 0 picks a free one.
	Listen string `toml:"listen"`
	// HTTP is the host:port for HTTP, or empty for none.
	HTTP string `toml:"http"`
	// Advertise is the host:port that others dial, where it is not Listen.
	Advertise string `toml:"advertise"`
	// Socket is the path of a Unix socket that speaks ELCA too.
	Socket string `toml:"socket"`
	// Shards divides the memory tier; 0 is one per usable core, or up to four where each still has
	// 256 MiB.
	Shards int `toml:"shards"`
	// TLSCert and TLSKey are PEM files that turn HTTP and S3 into HTTPS.
	TLSCert string `toml:"tls_cert"`
	TLSKey  string `toml:"tls_key"`
	// ELCATLS is off, optional or required, for clients and peers; empty is off. It needs TLSCert.
	ELCATLS string `toml:"elca_tls"`
	// Pprof serves Go's profiles under /debug/pprof/.
	Pprof bool `toml:"pprof"`
	// LogLevel is debug, info, warn or error.
	LogLevel string `toml:"log_level"`
	// LogFormat is text or json.
	LogFormat string `toml:"log_format"`
	// AccessLog is a file, or "-" for standard error, that gets a line for each client request.
	AccessLog string `toml:"access_log"`
}

// S3Config sets up the S3 API, in which the pool with the prefix B/ is the bucket B.
type S3Config struct {
	// Listen is the host:port for S3, or empty for none. It speaks HTTPS with Node.TLSCert.
	Listen string `toml:"listen"`
	// AnyBucket makes every valid bucket name a bucket, even if no pool has it. Such a bucket has
	// no origin, so its objects exist only in the cache and can be evicted.
	AnyBucket bool `toml:"any_bucket"`
	// UploadTTL is how long a multipart upload to a bucket without an origin is kept after its
	// latest part.
	UploadTTL time.Duration `toml:"upload_ttl"`
}

// MemoryConfig sets up the memory tier.
type MemoryConfig struct {
	// Size is the tier's budget in bytes, at least 1 MiB.
	Size int64 `toml:"size"`
	// Policy is auto, arc, lru, 2q, slru or tinylfu.
	Policy string `toml:"policy"`
	// LRUInsertionPoint is where lru puts a new entry, as a share of the way
	// from the warm end (0) to the cold end.
	LRUInsertionPoint float64 `toml:"lru_insertion_point"`
	// SLRUPages holds the proportions of slru's pages, written "1:2:3".
	SLRUPages []int `toml:"slru_pages"`
	// DirtyShare is the share of Size that may wait for the disk.
	DirtyShare float64 `toml:"dirty_share"`
}

// DiskConfig sets up the disk tier.
type DiskConfig struct {
	// Dir is the tier's directory; empty is elcache in the user's cache directory.
	Dir string `toml:"dir"`
	// Size is the tier's budget in bytes: 0 for no disk tier, else at least 1 MiB.
	Size int64 `toml:"size"`
	// Policy is auto, arc, lru, 2q, slru or tinylfu; empty is auto. lru and slru
	// take their settings from MemoryConfig.
	Policy string `toml:"policy"`
	// Write is the default write mode: memory, back or through.
	Write string `toml:"write"`
	// SyncDelay is the longest that a write in back mode waits for the disk.
	SyncDelay time.Duration `toml:"sync_delay"`
	// DailyWrites limits the bytes written in a day; 0 is no limit.
	DailyWrites int64 `toml:"daily_writes"`
}

// ClusterConfig says how a node finds its peers and shares data with them.
// Name, Replicas, VirtualNodes and ChunkHash must be the same on all of them.
type ClusterConfig struct {
	// Name keeps clusters apart.
	Name string `toml:"name"`
	// Seeds holds the host:port of some peers. A name stands for all its addresses.
	Seeds []string `toml:"seeds"`
	// Replicas is how many nodes hold each descriptor and chunk, from 1 to 16.
	Replicas int `toml:"replicas"`
	// VirtualNodes is the number of points on the ring for a Weight of 1, from 1 to 4096.
	VirtualNodes int `toml:"virtual_nodes"`
	// Weight is this node's share of the data, relative to the other nodes'
	// weights, from 0.01 to 100. 0 stands for 1.
	Weight float64 `toml:"weight"`
	// GossipInterval is the time between pushes of the member list.
	GossipInterval time.Duration `toml:"gossip_interval"`
	// FailureTimeout is the silence after which a peer has failed: at least
	// five times GossipInterval.
	FailureTimeout time.Duration `toml:"failure_timeout"`
	// RepairRate limits the bytes that repair copies in a second.
	RepairRate int64 `toml:"repair_rate"`
	// ChunkHash is farm or blake3.
	ChunkHash string `toml:"chunk_hash"`
	// TLSCA is a PEM file of the authorities that peers' certificates are checked against.
	// Without it, peers must have this node's own certificate.
	TLSCA string `toml:"tls_ca"`
}

// AuthConfig says who may use a node. Each secret is given directly or as the
// path of a file that holds it, not both.
type AuthConfig struct {
	// ClusterSecret proves a node to its peers.
	ClusterSecret string `toml:"cluster_secret,secret"`
	// WriteToken, if set, is needed for writes. It allows reads too. Like every
	// token setting it may hold several tokens, one on each line, which all count.
	WriteToken string `toml:"write_token,secret"`
	// ReadToken, if set, is needed for reads.
	ReadToken string `toml:"read_token,secret"`

	ClusterSecretFile string `toml:"cluster_secret_file"`
	WriteTokenFile    string `toml:"write_token_file"`
	ReadTokenFile     string `toml:"read_token_file"`

	// Open allows a non-loopback address without secrets.
	Open bool `toml:"open"`
	// Hosts holds further Host names under which a loopback node without
	// tokens answers HTTP. It refuses other names, against DNS rebinding.
	Hosts []string `toml:"hosts"`
}

// LimitsConfig bounds the connections, time and space that clients can take.
type LimitsConfig struct {
	// Connections is the most open at once; 0 is 6000 and one for each 128 KiB
	// of Memory.Size.
	Connections int `toml:"connections"`
	// IdleTimeout closes an HTTP keep-alive or unauthenticated connection that
	// makes no request.
	IdleTimeout time.Duration `toml:"idle_timeout"`
	// StallTimeout ends a transfer that moves no byte.
	StallTimeout time.Duration `toml:"stall_timeout"`
	// RequestTimeout ends a wait for peers, the disk or memory.
	RequestTimeout time.Duration `toml:"request_timeout"`
	// ShutdownTimeout is how long FinishTransfers, and so SIGTERM, lets running transfers finish.
	ShutdownTimeout time.Duration `toml:"shutdown_timeout"`
	// MaxValueSize is the most bytes that clients may put under one key: 0 for
	// whatever fits, else at least 1 MiB.
	MaxValueSize int64 `toml:"max_value_size"`
}

// PoolConfig gives the keys with one prefix their own budgets and behaviour.
// Only Prefix is required: a zero field takes the node's setting or a default.
type PoolConfig struct {
	// Prefix selects the pool's keys. The longest matching prefix wins.
	Prefix string `toml:"prefix"`
	// Memory and Disk are budgets in bytes, taken out of the node's. With 0
	// the pool shares what no pool has taken.
	Memory int64 `toml:"memory"`
	Disk   int64 `toml:"disk"`
	// Borrow lets the pool use the other pools' idle room until they need it, in each tier in which
	// it has a budget.
	Borrow bool `toml:"borrow"`

	// Policy, LRUInsertionPoint and SLRUPages are as in MemoryConfig. They take
	// effect only with a Memory budget. A pool that names its Policy does not
	// take the node's LRUInsertionPoint, so that it can have 0.
	Policy            string  `toml:"policy"`
	LRUInsertionPoint float64 `toml:"lru_insertion_point"`
	SLRUPages         []int   `toml:"slru_pages"`

	// Replicas is how many nodes hold each of the pool's chunks, at most
	// Cluster.Replicas, which 0 stands for. Descriptors keep Cluster.Replicas.
	Replicas int `toml:"replicas"`

	// Write is as in DiskConfig.
	Write string `toml:"write"`
	// TTL is how long a value lives if it is put without a TTL of its own. With an Origin, it is
	// how long an object is served before it is revalidated. 0 means for ever, or a minute if the
	// Origin is an s3:// bucket or a model hub.
	TTL time.Duration `toml:"ttl"`

	// ReadToken and WriteToken are as in AuthConfig, for this pool alone. They restrict
	// it even where the node has no tokens, and the node's tokens still cover it.
	ReadToken      string `toml:"read_token,secret"`
	WriteToken     string `toml:"write_token,secret"`
	ReadTokenFile  string `toml:"read_token_file"`
	WriteTokenFile string `toml:"write_token_file"`

	// Origin is the URL that a miss is read from, with the rest of the key
	// after Prefix added to its path. It starts with http://, https:// or s3://.
	Origin string `toml:"origin,url"`
	// OriginKind is "huggingface" if the Origin is a model hub, and else empty.
	OriginKind string `toml:"origin_kind"`
	// OriginHeaders go with every request to the Origin's host, and to no other.
	OriginHeaders map[string]string `toml:"origin_headers,secret"`
	// OriginCA is a PEM file of further authorities to trust for the Origin.
	OriginCA string `toml:"origin_ca"`
	// OriginConcurrency is the most downloads from the Origin at once; 0 is 16.
	OriginConcurrency int `toml:"origin_concurrency"`
	// OriginTimeout is how long the Origin may stay silent; 0 is 10 seconds.
	OriginTimeout time.Duration `toml:"origin_timeout"`

	// OriginEndpoint is the URL of the store that has an s3:// Origin, if that is not
	// AWS. Empty takes AWS_ENDPOINT_URL and the like.
	OriginEndpoint string `toml:"origin_endpoint,url"`
	// OriginRegion is the bucket's region. Empty takes AWS_REGION and the like. If the store
	// replies that the bucket is in another region, the node uses that one.
	OriginRegion string `toml:"origin_region"`
	// OriginAccessKey and OriginSecretKey sign the requests to an s3:// Origin. Empty
	// takes AWS's usual chain of environment, files and roles.
	OriginAccessKey     string `toml:"origin_access_key"`
	OriginSecretKey     string `toml:"origin_secret_key,secret"`
	OriginSecretKeyFile string `toml:"origin_secret_key_file"`
	// OriginWrites passes the S3 API's puts and deletes on to an s3:// Origin.
	OriginWrites bool `toml:"origin_writes"`
}
