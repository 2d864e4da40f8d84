package feed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/stepgate/stepgate/internal/keys"
	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/token"
	"github.com/stepgate/stepgate/internal/wire"
)

// KeySet is a copy of the keys published at a URL. It starts no lasting
// goroutine: it fetches when asked for a key that it lacks, and when its copy is
// older than limits.KeySetAge.
type KeySet struct {
	url    string
	client *http.Client
	// budget keeps a flood of unknown kids from becoming a flood of fetches.
	budget  *rate.Limiter
	current atomic.Pointer[published]

	mu       sync.Mutex
	inFlight *fetch
}

type published struct {
	keys    []*keys.Public
	digest  string
	fetched time.Time
}

type fetch struct {
	done chan struct{}
	err  error
}

var errFetchedTooOften = errors.New("they were fetched too often just now")

// NewKeySet returns the key set at url, without fetching it.
func NewKeySet(url string, client *http.Client) *KeySet {
	s := &KeySet{url: url, client: client, budget: rate.NewLimiter(rate.Every(time.Second), limits.KeyFetchBurst)}
	s.current.Store(&published{})
	return s
}

// Key returns the key whose kid or thumbprint is kid.
func (s *KeySet) Key(ctx context.Context, kid string) (*keys.Public, error) {
	if key := Find(s.Known(), kid); key != nil {
		return key, nil
	}
	if err := s.Refresh(ctx); err != nil {
		return nil, err
	}
	if key := Find(s.Known(), kid); key != nil {
		return key, nil
	}
	return nil, token.ErrUnknownKey
}

// Find returns the key whose kid or thumbprint is kid, or nil.
func Find(set []*keys.Public, kid string) *keys.Public {
	for _, key := range set {
		if kid != "" && (key.Thumbprint() == kid || key.ID == kid) {
			return key
		}
	}
	return nil
}

// Known returns the keys last fetched. If they are old it fetches new ones in
// the background, so that a withdrawn key is forgotten.
func (s *KeySet) Known() []*keys.Public {
	p := s.current.Load()
	if len(p.keys) > 0 && time.Since(p.fetched) > limits.KeySetAge {
		s.start()
	}
	return p.keys
}

// Refresh fetches the keys, or joins a fetch under way. Its errors wrap
// token.ErrKeysUnavailable.
func (s *KeySet) Refresh(ctx context.Context) error {
	err := errFetchedTooOften
	if f := s.start(); f != nil {
		select {
		case <-f.done:
			err = f.err
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %w", token.ErrKeysUnavailable, err)
	}
	return nil
}

// start returns the fetch under way, or nil if the budget allows none.
func (s *KeySet) start() *fetch {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inFlight == nil && s.budget.Allow() {
		s.inFlight = &fetch{done: make(chan struct{})}
		go s.run(s.inFlight)
	}
	return s.inFlight
}

func (s *KeySet) run(f *fetch) {
	f.err = s.load(context.Background())
	s.mu.Lock()
	s.inFlight = nil
	s.mu.Unlock()
	close(f.done)
}

// load fetches the keys, whatever the budget.
func (s *KeySet) load(ctx context.Context) error {
	body, err := wire.Call{URL: s.url, MaxBytes: limits.KeyFileBytes, Timeout: limits.IssuerTime}.Do(ctx, s.client)
	if err != nil {
		return err
	}
	var set keys.JWKS
	if err := json.Unmarshal(body, &set); err != nil || set.Keys == nil {
		return fmt.Errorf("%s did not answer with a JWK set", s.url)
	}
	p := &published{keys: set.Usable(), fetched: time.Now()}
	p.digest = token.KeysDigest(p.keys)
	s.current.Store(p)
	return nil
}
