package node

import (
	"context"
	"log/slog"
	"os"
	"sync/atomic"
)

// logSettings are node.log_level and node.log_format as they are in force.
type logSettings struct {
	level slog.LevelVar
	json  atomic.Bool
}

func (s *logSettings) set(n NodeConfig) {
	s.level.Set(map[string]slog.Level{"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError}[n.LogLevel])
	s.json.Store(n.LogFormat == "json")
}

// logHandler writes to standard error in the format that is in force, which a reload may change.
type logHandler struct {
	settings   *logSettings
	text, json slog.Handler
}

func (n NodeConfig) logger() *slog.Logger {
	s := new(logSettings)
	s.set(n)
	options := &slog.HandlerOptions{Level: &s.level}
	return slog.New(logHandler{s, slog.NewTextHandler(os.Stderr, options), slog.NewJSONHandler(os.Stderr, options)})
}

func (h logHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.text.Enabled(ctx, level)
}

func (h logHandler) Handle(ctx context.Context, r slog.Record) error {
	if h.settings.json.Load() {
		return h.json.Handle(ctx, r)
	}
	return h.text.Handle(ctx, r)
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return logHandler{h.settings, h.text.WithAttrs(attrs), h.json.WithAttrs(attrs)}
}

func (h logHandler) WithGroup(name string) slog.Handler {
	return logHandler{h.settings, h.text.WithGroup(name), h.json.WithGroup(name)}
}
