package oracle

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2030, time.December, 31, 12, 34, 56, 789e6, time.UTC)

// expandFrom stands for Caddy's environment.
func expandFrom(env map[string]string) Expander {
	return func(values ...*string) error {
		for _, value := range values {
			expanded, ok := env[*value]
			if !ok {
				return fmt.Errorf("%s is unset", *value)
			}
			*value = expanded
		}
		return nil
	}
}

func compile(tb testing.TB, text string) *Rule {
	tb.Helper()
	rule, err := CompileRule(text, true, expandFrom(map[string]string{"{env.ADMIN}": "app"}))
	if err != nil {
		tb.Fatalf("%s: %v", text, err)
	}
	return rule
}

func TestRuleYieldsABoolOrAnError(t *testing.T) {
	for _, c := range []struct{ rule, json, want string }{
		{`data.ok`, `{"ok": true}`, "true <nil>"},
		{`data.ok`, `{"ok": false}`, "false <nil>"},
		{`data.ok`, `{"ok": "true"}`, "false the rule must yield a bool, and yielded string"},
		{`!data.blocked`, `{}`, "false no such key: blocked"},
		{`data == null`, `null`, "true <nil>"},
		{`data.?owner.orValue("home") == "away"`, `{}`, "false <nil>"},
		{`data.n == 9007199254740992`, `{"n": 9007199254740993}`, "false <nil>"},
		{`data[0] == 18446744073709551615u`, `[18446744073709551615]`, "true <nil>"},
		{`data == "18446744073709551617"`, `18446744073709551617`, "true <nil>"},
		{`data.t < 30 && data.n > 0.5`, `{"t": 21.5, "n": 1}`, "true <nil>"},
		{`data.exists(u, u.lowerAscii() == args.user)`, `["Bob", "ALICE"]`, "true <nil>"},
		{`client == "{env.ADMIN}" && server.matches("^p.{2}$")`, `null`, "true <nil>"},
		{`data.getHours("Europe/Berlin") > 1`, `"noon"`, "false no such overload"},
	} {
		data, err := DecodeJSON([]byte(c.json))
		if err != nil {
			t.Fatal(err)
		}
		holds, err := compile(t, c.rule).Allows(t.Context(), data, Query{Args: map[string]string{"user": "alice"}, Client: "app", Server: "pay"}, noon)
		if got := fmt.Sprint(holds, " ", err); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s on %s: got %s, want %s", c.rule, c.json, got, c.want)
		}
	}
}

func TestFaultyRuleDoesNotCompile(t *testing.T) {
	for rule, cause := range map[string]string{
		" ":                           "missing",
		`arg.user == "a"`:             `did you mean "args"`,
		"true &&\nclient = 1":         "line 2, column 8",
		`args.n > 1`:                  "no matching overload",
		`size(args)`:                  "yields int",
		`duration("60d") > now - now`: "invalid duration",
		`client.matches("(")`:         "invalid matches",
		`now.getHours("Mars") > 1`:    `unknown time zone "Mars"`,
		`client == "{arg.user}"`:      "args.<name>",
		`client == "{env.NOBODY}"`:    "{env.NOBODY} is unset",
		`has(data.x)`:                 "no source",
	} {
		if _, err := CompileRule(rule, false, expandFrom(nil)); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%s: got %v, want %s", rule, err, cause)
		}
	}
}

func TestPreloadedZoneAgreesWithCEL(t *testing.T) {
	for function := range calendarFields {
		for _, zone := range []string{"Pacific/Kiritimati", "America/St_Johns", "UTC", "-03:30"} {
			// A zone that is no literal is left to CEL.
			rule := compile(t, fmt.Sprintf("now.%s(%q) == now.%[1]s(data)", function, zone))
			for _, now := range []time.Time{noon, noon.AddDate(0, 6, 3)} {
				if holds, err := rule.Allows(t.Context(), zone, Query{}, now); !holds {
					t.Errorf("%s in %s at %s differs: %v", function, zone, now, err)
				}
			}
		}
	}
}

func TestCostlyRuleIsStopped(t *testing.T) {
	holds, err := compile(t, `data.contains(data) || true`).Allows(t.Context(), strings.Repeat("a", 100_000), Query{}, noon)
	if holds || !strings.Contains(fmt.Sprint(err), "cost limit") {
		t.Errorf("got %v, %v", holds, err)
	}
}

func TestLoopStopsAtTheDeadline(t *testing.T) {
	ctx, cancel := context.WithDeadline(t.Context(), time.Time{})
	defer cancel()
	holds, err := compile(t, `data.all(n, n == 0)`).Allows(ctx, make([]int, 100), Query{}, noon)
	if holds || !strings.Contains(fmt.Sprint(err), "deadline") {
		t.Errorf("got %v, %v", holds, err)
	}
}

func TestCacheKeepsAnswersApartAndForgetsErrors(t *testing.T) {
	var failure error
	c := NewContext(func(context.Context, Query) (any, error) { return true, failure }, compile(t, `client == "a"`), time.Minute)
	expect := func(q Query, after time.Duration, want string) {
		t.Helper()
		if got := fmt.Sprint(c.Holds(t.Context(), q, noon.Add(after))); got != want {
			t.Errorf("%v after %s: holds, cached, error are %s, want %s", q, after, got, want)
		}
	}
	for _, q := range []Query{
		{Client: "a"}, {Client: "a", Server: "b"}, {Client: "ab"},
		{Client: "a", Args: map[string]string{"x": "1", "y": "2"}},
		{Client: "a", Args: map[string]string{"x": `1""y""2`}},
		{Client: "a", Args: map[string]string{"x1": "", "y": "2"}},
	} {
		expect(q, 0, fmt.Sprint(q.Client == "a", false, nil))
		expect(q, time.Minute-1, fmt.Sprint(q.Client == "a", true, nil))
	}
	failure = errors.New("down")
	expect(Query{Client: "a"}, time.Minute, "false false source: down")
	expect(Query{Client: "a"}, -time.Hour, "false false source: down")
	failure = nil
	expect(Query{Client: "a"}, time.Minute, "true false <nil>")
}

func BenchmarkRule(b *testing.B) {
	data := map[string]any{"last_seen": "2030-12-01T00:00:00Z", "zone": "Europe/Berlin"}
	for _, c := range []struct{ name, rule string }{
		{"last_seen", `now - timestamp(data.last_seen) < duration("1440h")`},
		{"literal_zone", `now.getHours("Europe/Berlin") >= 9`},
		{"computed_zone", `now.getHours(data.zone) >= 9`},
	} {
		b.Run(c.name, func(b *testing.B) {
			rule := compile(b, c.rule)
			for b.Loop() {
				if holds, err := rule.Allows(b.Context(), data, Query{}, noon); !holds {
					b.Fatal(err)
				}
			}
		})
	}
}
