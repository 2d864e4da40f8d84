package route

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/stepgate/stepgate/internal/refusal"
	"github.com/stepgate/stepgate/internal/sequence"
)

const (
	asJSON      = "Content-Type: application/json"
	asForm      = "Content-Type: application/x-www-form-urlencoded"
	asMultipart = "Content-Type: multipart/form-data; boundary=B0"
)

// tableOf takes lines such as "charge POST /charges"; the permission "-" is
// public.
func tableOf(t testing.TB, lines ...string) *Table {
	t.Helper()
	var routes []*Route
	for _, line := range lines {
		words := strings.Fields(line)
		routes = append(routes, &Route{Permission: strings.Trim(words[0], "-"), Method: words[1], Pattern: words[2]})
	}
	return mustTable(t, routes...)
}

func mustTable(t testing.TB, routes ...*Route) *Table {
	t.Helper()
	table, err := NewTable(routes)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// charge is POST /accounts/:account/charges with the given parameters.
func charge(params ...Binding) *Route {
	return &Route{Permission: "charge", Method: "POST", Pattern: "/accounts/:account/charges", Params: params}
}

const charges = "POST /accounts/alice/charges"

// parseRequest goes through net/http's own parser, as a real request does.
func parseRequest(line, body string, headers ...string) (*http.Request, error) {
	head := append([]string{line + " HTTP/1.1", "Host: api.test", fmt.Sprint("Content-Length: ", len(body))}, headers...)
	return http.ReadRequest(bufio.NewReader(strings.NewReader(strings.Join(head, crlf) + crlf + crlf + body)))
}

func request(t testing.TB, line, body string, headers ...string) *http.Request {
	t.Helper()
	r, err := parseRequest(line, body, headers...)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// streamed is a request whose length is not announced.
func streamed(t testing.TB, line string, body io.Reader, headers ...string) *http.Request {
	t.Helper()
	r := request(t, line, "", headers...)
	r.Body, r.ContentLength = io.NopCloser(body), -1
	return r
}

func matchAndRead(t testing.TB, route *Route, r *http.Request) (Input, error) {
	t.Helper()
	m, err := mustTable(t, route).Match(r)
	if err != nil {
		return Input{}, err
	}
	return m.Read(r)
}

// send reads a request, and checks that its body is then still whole.
func send(t testing.TB, route *Route, line, body string, headers ...string) (Input, error) {
	t.Helper()
	r := request(t, line, body, headers...)
	in, err := matchAndRead(t, route, r)
	if left, readErr := io.ReadAll(r.Body); readErr != nil || string(left) != body || r.GetBody != nil {
		t.Fatalf("after Read the body is %.200q (%v), want %.200q and no GetBody", left, readErr, body)
	}
	return in, err
}

func wantRefusal(t testing.TB, err error, code refusal.Code, detail string) {
	t.Helper()
	refused, ok := errors.AsType[*refusal.Error](err)
	if !ok || refused.Code != code || !strings.Contains(refused.Detail, detail) {
		t.Errorf("got %v, want %s with %q", err, code, detail)
	}
}

func wantParams(t testing.TB, in Input, err error, want sequence.Values) {
	t.Helper()
	if err != nil || !maps.Equal(in.Params, want) {
		t.Errorf("got %v, %v; want %v", in.Params, err, want)
	}
}

func text(s string) sequence.Value   { return sequence.Value{Text: s} }
func number(s string) sequence.Value { return sequence.Value{Text: s, Kind: sequence.Number} }

var composite = sequence.Value{Kind: sequence.Composite}

// alice adds the path parameter of charges to one other value.
func alice(name string, v sequence.Value) sequence.Values {
	return sequence.Values{"account": text("alice"), name: v}
}

var onlyAlice = sequence.Values{"account": text("alice")}
