// Package testport gives tests loopback ports that stay theirs, also while a
// server on one is down.
package testport

import (
	"math/rand/v2"
	"net"
	"strconv"
	"testing"
)

// The ports lie below those that the system gives to outgoing connections. Each
// has a twin, span higher, on which the test listens to show its claim: Caddy
// binds with SO_REUSEPORT, so two tests could otherwise share a port unawares.
const first, span = 12000, 9000

// Reserve returns a port that no other test takes until this one ends.
func Reserve(tb testing.TB) string {
	tb.Helper()
	for range span {
		port := first + rand.IntN(span) //nolint:gosec // Any spread will do.
		claim, err := listen(port + span)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { _ = claim.Close() })
		if probe, err := listen(port); err == nil {
			_ = probe.Close()
			return strconv.Itoa(port)
		}
	}
	tb.Fatal("no loopback port is free")
	return ""
}

func listen(port int) (net.Listener, error) {
	return net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
}
