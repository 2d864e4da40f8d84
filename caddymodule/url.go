package caddymodule

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// asSent returns the method and URL that the client used, which its proof names.
func (h *Handler) asSent(r *http.Request) (method, url string) {
	method, path := r.Method, r.URL.EscapedPath()
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		method, path = original.Method, original.URL.EscapedPath()
	}
	if h.PublicURL != "" {
		return method, h.PublicURL + path
	}
	scheme, host := "http", r.Host
	if r.TLS != nil {
		scheme = "https"
	}
	if trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool); trusted {
		scheme, host = cmp.Or(forwarded(r, "X-Forwarded-Proto"), scheme), cmp.Or(forwarded(r, "X-Forwarded-Host"), host)
	}
	return method, scheme + "://" + host + path
}

// forwarded returns the value that the nearest proxy gave; earlier ones may be the
// client's. One that is more than a scheme or host is ignored.
func forwarded(r *http.Request, name string) string {
	all := strings.Join(r.Header[name], ",")
	last := strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
	if strings.ContainsAny(last, "/?#@") {
		return ""
	}
	return last
}
