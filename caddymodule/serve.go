package caddymodule

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/stepgate/stepgate/internal/gate"
	"github.com/stepgate/stepgate/internal/refusal"
	"github.com/stepgate/stepgate/internal/route"
	"github.com/stepgate/stepgate/internal/wire"
)

// exchange is one request and its response.
type exchange struct {
	*Handler
	w    http.ResponseWriter
	next caddyhttp.Handler
	req  gate.Request
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	x := &exchange{Handler: h, w: w, next: next}
	x.req = gate.Request{HTTP: r, ReadParams: x.readParams}
	x.req.Method, x.req.URL = h.asSent(r)

	leave, started := h.app.Enter(r.Context())
	if started {
		defer leave()
	}
	own, isOwn := ownEndpoint(r)
	var err error
	if !isOwn {
		x.req.Match, err = h.table.Match(r)
	}
	switch {
	case isPreflight(r) && (err != nil || isOwn || !x.req.Match.Route.Public()) && x.answerPreflight(isOwn):
		return nil
	case err != nil:
		return x.refuse(err)
	case !isOwn && x.req.Match.Route.Public():
		return x.servePublic()
	case !started:
		return x.refuse(refusal.New(refusal.LedgerUnavailable, "the gateway is starting or stopping; try again"))
	case isOwn:
		return x.answer(own)
	}

	// A client that hangs up must not interrupt a write to the ledger.
	attempt, err := h.gate.Admit(context.WithoutCancel(r.Context()), &x.req)
	if err != nil {
		return x.refuse(err)
	}
	return x.forward(attempt)
}

// servePublic forwards a public request, unless its form asks for another method.
func (x *exchange) servePublic() error {
	if _, err := x.readParams(); err != nil {
		return x.refuse(err)
	}
	return x.pass("")
}

func (x *exchange) readParams() (route.Input, error) {
	// An observed request is forwarded whatever happens, so it must not be cut off.
	if x.req.Match.NeedsBody(x.req.HTTP) && !x.req.Match.Route.Observe {
		defer wire.LimitReadTime(x.w)()
	}
	return x.req.Match.Read(x.req.HTTP)
}

// endpoint is a path that the gateway answers itself.
type endpoint struct {
	path, event string
	serve       func(*gate.Gate, context.Context, *gate.Request) (wire.Progress, error)
}

var endpoints = []endpoint{
	{wire.PathResume, "resume", (*gate.Gate).Resume},
	{wire.PathHandOver, "hand_over", (*gate.Gate).HandOver},
}

// ownEndpoint looks at the end of the path, as a resource server's URL may have
// a path of its own.
func ownEndpoint(r *http.Request) (endpoint, bool) {
	for _, e := range endpoints {
		if strings.HasSuffix(r.URL.Path, e.path) && (r.Method == http.MethodPost || isPreflight(r)) {
			return e, true
		}
	}
	return endpoint{}, false
}

func (x *exchange) answer(e endpoint) error {
	progress, err := e.serve(x.gate, context.WithoutCancel(x.req.HTTP.Context()), &x.req)
	if err != nil {
		x.writeRefusal(asRefusal(err))
		return nil
	}
	x.record(decision{code: e.event})
	progress.Set(x.w.Header())
	x.shareWithBrowser(x.w.Header())
	x.w.WriteHeader(http.StatusOK)
	return nil
}

// refuse answers with a refusal, or only notes it if the route is observed. It
// writes the response itself: Caddy would log a returned error with every header.
func (x *exchange) refuse(err error) error {
	refused := asRefusal(err)
	if x.observing() {
		x.record(decision{code: string(refused.Code), detail: refused.Detail, cause: refused.Cause, observed: true})
		return x.pass(refused.Code)
	}
	x.writeRefusal(refused)
	return nil
}

func (x *exchange) observing() bool {
	if rt := x.req.Match.Route; rt != nil {
		return rt.Observe
	}
	return x.passesUnknown
}

func (x *exchange) writeRefusal(refused *refusal.Error) {
	x.record(decision{code: string(refused.Code), detail: refused.Detail, cause: refused.Cause})
	x.shareWithBrowser(x.w.Header())
	refused.Write(x.w)
}

// asRefusal closes on an error that the gate did not foresee.
func asRefusal(err error) *refusal.Error {
	if refused, ok := errors.AsType[*refusal.Error](err); ok {
		return refused
	}
	return refusal.New(refusal.LedgerUnavailable, "the gateway could not decide; try again").Because(err)
}

// pass forwards a request that takes no position: a public one, or one whose
// refusal is only observed.
func (x *exchange) pass(observed refusal.Code) error {
	gate.Scrub(x.req.HTTP)
	w := newResponse(x.w, func(h http.Header) {
		if observed != "" {
			h.Set(wire.HeaderObserved, string(observed))
		}
		x.shareWithBrowser(h)
	})
	defer w.finish()
	return x.next.ServeHTTP(w, x.req.HTTP)
}
