// Package caddymodule is Stepgate's gateway as a Caddy handler: the stepgate
// directive. It lets a request through to the next handler only as the next step
// of a granted sequence.
package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	_ "github.com/stepgate/stepgate/internal/admin" // Operators need it wherever there is a ledger.
	"github.com/stepgate/stepgate/internal/caddyapp"
	"github.com/stepgate/stepgate/internal/caddyconf"
	"github.com/stepgate/stepgate/internal/clock"
	"github.com/stepgate/stepgate/internal/gate"
	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/route"
	"github.com/stepgate/stepgate/internal/routeconf"
	"github.com/stepgate/stepgate/internal/token"
	"github.com/stepgate/stepgate/internal/watch"
	"github.com/stepgate/stepgate/internal/wire"
)

// directive is the handler's name in a Caddyfile and in JSON.
const directive = "stepgate"

func init() { caddy.RegisterModule(new(Handler)) }

// Handler is one replica of a resource server. Replicas have the same id, keys
// and ledger.
type Handler struct {
	// ID is the resource server's name in the registry and in policies.
	ID string `json:"id"`
	caddyconf.Trust
	// Keys sign receipts. The first that a grant vouches for is used.
	Keys caddyconf.Keys `json:"keys"`
	routeconf.Routes
	// PublicURL is the URL that clients call, if a load balancer changes it.
	// Proofs are checked against it.
	PublicURL string `json:"public_url,omitempty"`
	// CORS lists the origins whose pages may call; "*" allows any.
	CORS []string `json:"cors,omitempty"`
	// MaxStaleness is how long sessions go on without word from the issuer, and so
	// without learning of revocations. Default: 5m.
	MaxStaleness caddy.Duration `json:"max_staleness,omitempty"`

	app     *caddyapp.App
	table   *route.Table
	keyring atomic.Pointer[token.Keyring]
	gate    *gate.Gate
	audit   *zap.Logger
	// passesUnknown is set if requests that match no route are only observed.
	passesUnknown bool
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + directive, New: func() caddy.Module { return new(Handler) }}
}

// Provision checks the config and reads the keys.
func (h *Handler) Provision(ctx caddy.Context) error {
	if err := errors.Join(h.expand(), checkReachable(ctx)); err != nil {
		return err
	}
	routes, table, err := routeconf.Compile(h.Routes)
	if err != nil {
		return err
	}
	keys := &watch.Files{Paths: h.Keys.Files, Load: h.loadKeys}
	if err := keys.First(); err != nil {
		return err
	}
	if h.app, err = caddyapp.Of(ctx); err != nil {
		return err
	}
	log := ctx.Logger().With(zap.String("server", h.ID))
	h.table, h.audit = table, h.app.Audit().With(zap.String("server", h.ID))
	// A request that matches no route may be a disguised one for an enforced route.
	h.passesUnknown = h.Mode == routeconf.ModeObserve && !slices.ContainsFunc(routes, func(r *route.Route) bool { return !r.Observe })
	h.app.OnStart(func() (err error) {
		h.warnOfObserving(log, routes)
		h.app.Watch(h.ID, keys)
		h.gate, err = h.app.StartGate(gate.Config{
			Server: h.ID, Issuer: h.Issuer, Keys: func() token.Keyring { return *h.keyring.Load() },
			ClockSkew: h.Skew(), MaxStaleness: cmp.Or(time.Duration(h.MaxStaleness), limits.MaxStaleness),
			Now: clock.Now, Log: log,
		}, h.Trust)
		return err
	})
	return nil
}

func (h *Handler) expand() error {
	if h.ID == "" {
		return errors.New(`"id" is required: this resource server's name in the registry`)
	}
	if h.MaxStaleness != 0 && time.Duration(h.MaxStaleness) < limits.FeedInterval {
		return fmt.Errorf("max_staleness must be at least %s, the interval of the feed", limits.FeedInterval)
	}
	if err := errors.Join(h.Expand(), h.Keys.Expand(), caddyconf.Expand(&h.ID, &h.PublicURL), h.expandOrigins()); err != nil {
		return err
	}
	if _, err := wire.NewClient(h.TrustCA); err != nil {
		return err
	}
	if h.PublicURL == "" {
		return nil
	}
	if _, err := wire.ParseURL(h.PublicURL); err != nil {
		return fmt.Errorf("public_url: %w", err)
	}
	if strings.Contains(h.PublicURL, "?") {
		// A proof is compared up to the query, so every path would match.
		return fmt.Errorf("public_url: %q must not have a query", h.PublicURL)
	}
	h.PublicURL = strings.TrimRight(h.PublicURL, "/")
	return nil
}

func (h *Handler) loadKeys() error {
	private, err := h.Keys.Load()
	if err == nil {
		h.keyring.Store(new(token.NewKeyring(private)))
	}
	return err
}

func (h *Handler) warnOfObserving(log *zap.Logger, routes []*route.Route) {
	var observed []string
	for _, r := range routes {
		if r.Observe && !r.Public() {
			observed = append(observed, r.Permission)
		}
	}
	if h.passesUnknown || len(observed) > 0 {
		log.Warn("mode observe: requests that would be refused are forwarded",
			zap.Strings("permissions", observed), zap.Bool("unknown_routes", h.passesUnknown))
	}
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
