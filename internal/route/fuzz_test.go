package route

import (
	"bytes"
	"encoding/json"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/refusal"
	"github.com/stepgate/stepgate/internal/sequence"
)

// FuzzPatternAndPath checks a match against the decoded path, segment by
// segment.
func FuzzPatternAndPath(f *testing.F) {
	for _, seed := range [][2]string{
		{"/a/:b", "/a/c%20d"}, {"/a/*", "/a/b/"}, {"/", "/"}, {"/a/", "/a"}, {"/é:x", "/%C3%A9:x"}, {"/:a/:b", "/x/%2e%2e"}, {"/a", "/A.json"},
	} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, pattern, target string) {
		route := &Route{Permission: "p", Method: "GET", Pattern: pattern, AllowQuery: []string{"*"}}
		table, tableErr := NewTable([]*Route{route, {Method: "*", Pattern: "/*"}})
		u, err := url.ParseRequestURI(target)
		if tableErr != nil || err != nil {
			return
		}
		r := &http.Request{Method: http.MethodGet, URL: u}
		m, err := table.Match(r)
		if err != nil {
			if refusal.CodeOf(err) == "" || strings.Contains(err.Error(), "take it for <nil>") {
				t.Fatal(err)
			}
			return
		}
		parts := strings.Split(u.Path[1:], "/")
		if slices.Contains(parts, "..") || slices.Contains(parts, ".") || strings.Contains(u.Path, "//") || strings.ContainsAny(u.Path, `;\%`) {
			t.Fatalf("accepted %q", target)
		}
		want, fits := bindByHand(pattern, parts)
		if fits != (m.Route == route) {
			t.Fatalf("%q went to %s", target, m.Route)
		}
		if in, err := m.Read(r); err == nil && fits {
			wantParams(t, in, nil, want)
		}
	})
}

func bindByHand(pattern string, parts []string) (sequence.Values, bool) {
	values, wanted := sequence.Values{}, strings.Split(pattern[1:], "/")
	for i, want := range wanted {
		literal, _ := url.PathUnescape(want)
		switch {
		case i >= len(parts):
			return nil, false
		case want == "*":
			return values, true
		case strings.HasPrefix(want, ":") && parts[i] != "":
			values[want[1:]] = text(parts[i])
		case literal != parts[i]:
			return nil, false
		}
	}
	return values, len(parts) == len(wanted)
}

// FuzzJSONBody compares with encoding/json, which ignores case and takes the
// last of several keys.
func FuzzJSONBody(f *testing.F) {
	for _, seed := range []string{
		`{"amount":10}`, `{"amount":1,"AMOUNT":2}`, `{"\u0061mount":"\ud83d\ude00"}`, `{"x":[1,{"amount":-1.5e+3}],"amount":true}`,
		`{"amount":null} x`, `["\ud800"]`, `{"amount":01}`, " ", nested(limits.JSONDepth + 1),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		in, err := send(t, charge(Binding{"amount", JSON, "amount"}), charges, body, asJSON)
		valid := json.Valid([]byte(body)) && utf8.ValidString(body)
		if err != nil {
			if valid && strings.Contains(err.Error(), "not valid JSON") && !strings.Contains(err.Error(), "surrogate") {
				t.Fatalf("refused valid JSON: %v", err)
			}
			return
		}
		if !valid && body != "" {
			t.Fatal("accepted invalid JSON")
		}
		var theirs struct{ Amount json.RawMessage }
		if _ = json.Unmarshal([]byte(body), &theirs); theirs.Amount == nil {
			wantParams(t, in, nil, onlyAlice)
			return
		}
		wantParams(t, in, nil, alice("amount", decodeByHand(t, theirs.Amount)))
	})
}

func decodeByHand(t *testing.T, raw []byte) sequence.Value {
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.UseNumber()
	token, err := decoder.Token()
	if err != nil {
		t.Fatal(err)
	}
	switch v := token.(type) {
	case string:
		return text(v)
	case json.Number:
		return number(string(v))
	case bool:
		return text(string(raw))
	default:
		return composite
	}
}

// FuzzForm compares with net/url.
func FuzzForm(f *testing.F) {
	for _, seed := range []string{"amount=10", "a=1&%61mount=1+0", "amount=1&amount[]=2", "x;amount=1", "%zz", "{}", "_method=PUT"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		in, err := send(t, charge(Binding{"amount", Form, "amount"}), charges, body, asForm)
		if err != nil {
			return
		}
		theirs, err := url.ParseQuery(body)
		if err != nil {
			t.Fatalf("accepted a form with %v", err)
		}
		wantFields(t, in, theirs)
	})
}

func wantFields(t *testing.T, in Input, theirs url.Values) {
	var amounts []string
	for key, values := range theirs {
		if strings.EqualFold(strings.TrimSpace(key), "amount") {
			amounts = append(amounts, values...)
		}
	}
	ours, ok := in.Params["amount"]
	if theirs.Has("_method") || len(amounts) > 1 || ours != composite && (ok != (len(amounts) == 1) || ok && ours.Text != amounts[0]) {
		t.Fatalf("we read %v, and the standard library %v", in.Params, theirs)
	}
}

// FuzzMultipart compares with mime/multipart, and a whole body with the same
// one arriving byte by byte.
func FuzzMultipart(f *testing.F) {
	f.Add(multipartBody(file("upload", "a\r\n--"), field("amount", "10")))
	f.Add(multipartBody(field("account", "alice"), field("_method", "PUT")))
	f.Add(multipartBody(field("x", "\n--B0\n"), "\r\n"))
	f.Fuzz(func(t *testing.T, body string) {
		route := charge(Binding{"amount", Form, "amount"})
		in, err := send(t, route, charges, body, asMultipart)
		if body == "" {
			return
		}
		g := &reading{route: route, values: sequence.Values{"account": text("alice")}}
		parts, _ := newPartScanner(g, "B0")
		_, slowErr := io.ReadAll(&scannedBody{ReadCloser: io.NopCloser(iotest.OneByteReader(strings.NewReader(body))), scanner: parts})
		if (err == nil) != (slowErr == nil) {
			t.Fatalf("whole: %v; byte by byte: %v", err, slowErr)
		}
		if err != nil {
			return
		}
		wantParams(t, in, nil, g.values)
		if theirs, err := multipart.NewReader(strings.NewReader(body), "B0").ReadForm(limits.BodyBytes); err == nil {
			wantFields(t, in, theirs.Value)
		}
	})
}
