package sequence

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stepgate/stepgate/internal/limits"
)

// valueOf reads a string in quotes, null, or a number.
func valueOf(text string) Value {
	switch {
	case strings.HasPrefix(text, `"`):
		return Value{Text: strings.Trim(text, `"`)}
	case text == "null":
		return Value{Text: text, Kind: Composite}
	}
	return Value{Text: text, Kind: Number}
}

func TestLimitsCompareExactly(t *testing.T) {
	history := Facts{Captured: map[string]string{"order": "17", "total": "20.50", "word": "many"}}
	// Values are separated by spaces.
	for _, c := range []struct{ limit, allowed, refused string }{
		{`10`, `10 10.0 1e1 100E-1 "10" "10.00"`, `-10 10.000000000000000001 "010" "+10" "0xA" "1_0" "10." "1e1" "$10" "١٠" "" null`},
		{`9007199254740993`, `9007199254740993 "9007199254740993"`, `9007199254740992 9007199254740994`},
		{`0`, `0 -0 0.0 0e5`, `1e-64 "" "00" null`},
		{`"10"`, `"10" 10`, `10.0 1e1 "10.0"`},
		{`"007"`, `"007"`, `7 "7"`},
		{`"null"`, `"null"`, `null`},
		{`"é"`, `"é"`, "\"É\" \"e\u0301\""},
		{`{"one_of":[5,"x"]}`, `5 5.0 "x"`, `6 "X"`},
		{`{"min":0.1,"max":0.3}`, `0.1 0.3 "0.2" 3e-1`, `0.30000000000000004 0.09999999999999999999 -0.2 "NaN" "Infinity" 1e999999999`},
		{`{"one_of":[1,5],"min":2}`, `5`, `1 3`},
		{`{"one_of":[10],"symbol":"$"}`, `10 10.00 "$10" "$10.0" "10"`, `"€10" "$$10" "10$" "$1e1" "$" "$-10"`},
		{`{"from":"captured.order"}`, `17 "17"`, `18 17.0 "017" "captured.order" "order"`},
		{`{"max":{"from":"captured.total"}}`, `20.5 1`, `20.51`},
		{`{"max":{"from":"captured.word"}}`, ``, `0 "many"`},
		{`{"from":"captured.missing"}`, ``, `"" "missing"`},
		{`{"min":{"from":"captured.missing"}}`, ``, `0 1`},
	} {
		action := &Action{Params: map[string]Limit{"p": *decode[Limit](t, c.limit)}}
		for want, values := range map[bool]string{true: c.allowed, false: c.refused} {
			for text := range strings.FieldsSeq(values) {
				if _, err := new(Sequence).Permits(action, Values{"p": valueOf(text)}, history); (err == nil) != want {
					t.Errorf("%s against %s: %v", text, c.limit, err)
				}
			}
		}
	}
}

func TestARefusalNamesTheFirstParameterAndItsLimit(t *testing.T) {
	action := decode[Action](t, `{"params":{"c":1,"a":{"min":1,"max":5},"b":"x"}}`)
	for range 20 {
		_, err := new(Sequence).Permits(action, nil, Facts{})
		if got, ok := errors.AsType[*ParamError](err); !ok || got.Param != "a" || !strings.Contains(err.Error(), "at least 1, at most 5, but the request does not have it") {
			t.Fatalf("got %v", err)
		}
	}
}

func TestABudgetIsAnExactSum(t *testing.T) {
	s := decode[Sequence](t, `{"budgets":{"spend":0.3}}`)
	action := decode[Action](t, `{"params":{"amount":{"budget":"spend"}}}`)
	var history Facts
	for _, amount := range []string{`0.1`, `"0.1"`, `1e-1`, `0`} {
		drawn, err := s.Permits(action, Values{"amount": valueOf(amount)}, history)
		if err != nil {
			t.Fatalf("%s: %v", amount, err)
		}
		// Facts travel as JSON between positions.
		data, err := json.Marshal(history.Then(drawn))
		if err != nil {
			t.Fatal(err)
		}
		history = *decode[Facts](t, string(data))
	}
	drawn, err := s.Permits(action, Values{"amount": valueOf("1e-64")}, history)
	if over, ok := errors.AsType[*BudgetError](err); !ok || !over.Left.IsZero() || over.Budget != "spend" || !drawn.IsZero() {
		t.Errorf("got %v, drawing %v", err, drawn)
	}
}

func TestParametersOfOneRequestDrawTogether(t *testing.T) {
	s := decode[Sequence](t, `{"budgets":{"spend":10}}`)
	action := decode[Action](t, `{"params":{"amount":{"budget":"spend"},"fee":{"budget":"spend"}}}`)
	for fee, cause := range map[string]string{"5": "draws 11 from budget \"spend\", which has 10 left", "-1": "negative", `"free"`: "not a decimal", "null": "not a string"} {
		drawn, err := s.Permits(action, Values{"amount": valueOf("6"), "fee": valueOf(fee)}, Facts{})
		if err == nil || !strings.Contains(err.Error(), cause) || !drawn.IsZero() {
			t.Errorf("fee %s: %v, drawing %v", fee, err, drawn)
		}
	}
	if _, err := new(Sequence).Permits(action, Values{"amount": valueOf("1"), "fee": valueOf("0")}, Facts{}); err == nil {
		t.Error("a budget that the sequence lacks was drawn on")
	}
}

func TestLaterFactsAddUpWithoutChangingEarlierOnes(t *testing.T) {
	earlier := decode[Facts](t, `{"captured":{"a":"1","b":"1"},"spent":{"x":"0.1"}}`)
	sum := earlier.Then(*decode[Facts](t, `{"captured":{"b":"2"},"spent":{"x":"0.2","y":"1"}}`))
	if !maps.Equal(sum.Captured, map[string]string{"a": "1", "b": "2"}) || sum.Spent["x"].String() != "0.3" || sum.Spent["y"].String() != "1" {
		t.Errorf("the sum is %v", sum)
	}
	if earlier.Captured["b"] != "1" || earlier.Spent["x"].String() != "0.1" {
		t.Errorf("the earlier facts became %v", earlier)
	}
}

func TestOnlyShortPrintableValuesAreCaptured(t *testing.T) {
	var f Facts
	longest := strings.Repeat("x", limits.ValueBytes)
	for _, v := range []Value{{Kind: Composite}, {Text: longest + "x"}, {Text: "a\nb"}, {Text: "\xff"}} {
		if f.Capture("v", v) == nil || !f.IsZero() {
			t.Errorf("%+v was captured", v)
		}
	}
	if err := f.Capture("v", Value{Text: longest}); err != nil || f.Captured["v"] != longest {
		t.Errorf("got %v", err)
	}
}

func TestAServerCannotForgeCapturesOrRefillBudgets(t *testing.T) {
	s := decode[Sequence](t, purchase)
	for _, facts := range []string{
		`{"captured":{"total":"9"}}`, `{"captured":{"other":"9"}}`,
		`{"spent":{"spend":"-1"}}`, `{"spent":{"spend":"1e9999"}}`, `{"spent":{"spend":"1e-9999"}}`,
	} {
		if s.CheckFacts("bank", *decode[Facts](t, facts)) == nil {
			t.Errorf("%s was believed", facts)
		}
	}
	if err := s.CheckFacts("shop", *decode[Facts](t, `{"captured":{"total":"9"},"spent":{"spend":"1"}}`)); err != nil {
		t.Error(err)
	}
}

func TestCapturedArgumentsAreLate(t *testing.T) {
	args, late := decode[Sequence](t, purchase).Steps[2].Actions[0].Contexts[0].Fixed()
	if !maps.Equal(args, map[string]string{"n": "1e1", "user": "007"}) || !slices.Equal(late, []string{"order"}) {
		t.Errorf("fixed %v, late %v", args, late)
	}
}
