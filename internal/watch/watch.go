// Package watch notices edited files. Caddy skips a reload whose config is
// unchanged, so an edit to a policy, registry or key alone would otherwise never
// apply. It polls, which also works on network and Kubernetes volumes.
package watch

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"
)

const interval = 500 * time.Millisecond

// Files keeps a config in step with the files that it is made from.
type Files struct {
	// Paths lists the files as they are now.
	Paths func() []string
	// Load reads them and, if all is well, puts the result in service.
	Load func() error

	loaded stamp
}

// stamp changes when any file is written, replaced, added or removed.
type stamp [sha256.Size]byte

// First loads the files for the first time.
func (f *Files) First() error {
	// Stamped before loading, so that an edit made meanwhile is seen later.
	f.loaded = f.stamp()
	return f.Load()
}

// Run loads the files again after each edit, until ctx ends. It waits until they
// have stood still for one interval, as half a policy may be a valid policy.
func (f *Files) Run(ctx context.Context, log *zap.Logger) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for previous := f.loaded; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		now := f.stamp()
		if now == previous && now != f.loaded {
			f.loaded = now
			if err := f.Load(); err != nil {
				log.Error("edited files were not loaded; the running config stays", zap.Error(err))
			} else {
				log.Debug("loaded files again")
			}
		}
		previous = now
	}
}

func (f *Files) stamp() stamp {
	sum := sha256.New()
	for _, path := range f.Paths() {
		if info, err := os.Stat(path); err == nil {
			fmt.Fprintln(sum, path, info.Size(), info.ModTime().UnixNano(), info.Mode())
		}
	}
	return stamp(sum.Sum(nil))
}
