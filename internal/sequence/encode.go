package sequence

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Steps are written by hand, as each token request writes them twice, and
// encoding/json scans the output of a nested marshaler again at every level. A field
// that is left out here is a condition that no gateway sees, so a test compares this
// with the types.

// MarshalJSON writes a string, a number or {"from": "captured.<name>"}.
func (o Operand) MarshalJSON() ([]byte, error) { return appendOperand(nil, o), nil }

// MarshalJSON writes a limit that allows one value as that value.
func (l Limit) MarshalJSON() ([]byte, error) { return appendLimit(nil, l), nil }

// MarshalJSON writes a single action inline, as a policy does. It leaves out the
// default count, except in the form told to clients.
func (s Step) MarshalJSON() ([]byte, error) {
	b := appendText(append(make([]byte, 0, 256), `{"at":`...), s.At)
	b = withText(b, "url", s.URL)
	if len(s.Actions) == 1 {
		b = withAction(b, s.Actions[0])
	}
	if s.Times != Once || s.URL != "" {
		b = appendTimes(member(b, "times"), s.Times)
	}
	if len(s.Actions) != 1 {
		b = withList(b, "one_of", s.Actions, func(b []byte, a Action) []byte { return append(withAction(append(b, '{'), a), '}') })
	}
	return append(b, '}'), nil
}

func withAction(b []byte, a Action) []byte {
	b = withText(b, "permission", a.Permission)
	b = withMap(b, "params", a.Params, appendLimit)
	b = withList(b, "contexts", a.Contexts, appendContext)
	return withList(b, "capture", a.Capture, appendText)
}

func appendContext(b []byte, c Context) []byte {
	return append(withMap(appendText(append(b, `{"name":`...), c.Name), "args", c.Args, appendOperand), '}')
}

func appendLimit(b []byte, l Limit) []byte {
	if len(l.OneOf) == 1 && l.Min == nil && l.Max == nil && l.Symbol == "" && l.Budget == "" {
		return appendOperand(b, l.OneOf[0])
	}
	b = withList(append(b, '{'), "one_of", l.OneOf, appendOperand)
	if l.Min != nil {
		b = appendOperand(member(b, "min"), *l.Min)
	}
	if l.Max != nil {
		b = appendOperand(member(b, "max"), *l.Max)
	}
	return append(withText(withText(b, "symbol", l.Symbol), "budget", l.Budget), '}')
}

// appendTimes writes a fixed count as a number.
func appendTimes(b []byte, t Times) []byte {
	if t.Min == t.Max {
		return strconv.AppendInt(b, t.Max, 10)
	}
	b = strconv.AppendInt(append(b, `{"min":`...), t.Min, 10)
	return append(strconv.AppendInt(append(b, `,"max":`...), t.Max, 10), '}')
}

func appendOperand(b []byte, o Operand) []byte {
	switch o.Kind {
	case Captured:
		return append(appendText(append(b, `{"from":`...), capturedPrefix+o.Text), '}')
	case Number:
		// Only what ParseNumber accepts is given this kind.
		return append(b, o.Text...)
	default:
		return appendText(b, o.Text)
	}
}

func appendText(b []byte, text string) []byte {
	if strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' || c == '"' || c == '\\' }) {
		quoted, _ := json.Marshal(text) // A string always marshals.
		return append(b, quoted...)
	}
	return append(append(append(b, '"'), text...), '"')
}

// member starts a member of the object that b ends in.
func member(b []byte, name string) []byte {
	if b[len(b)-1] != '{' {
		b = append(b, ',')
	}
	return append(appendText(b, name), ':')
}

// withText, withList and withMap add a member, unless it would be empty.

func withText(b []byte, name, text string) []byte {
	if text == "" {
		return b
	}
	return appendText(member(b, name), text)
}

func withList[T any](b []byte, name string, items []T, appendItem func([]byte, T) []byte) []byte {
	if len(items) == 0 {
		return b
	}
	b = append(member(b, name), '[')
	for _, item := range items {
		b = append(appendItem(b, item), ',')
	}
	return append(b[:len(b)-1], ']')
}

func withMap[T any](b []byte, name string, values map[string]T, appendValue func([]byte, T) []byte) []byte {
	if len(values) == 0 {
		return b
	}
	keys := slices.AppendSeq(make([]string, 0, 8), maps.Keys(values))
	slices.Sort(keys)
	b = append(member(b, name), '{')
	for _, key := range keys {
		b = appendValue(member(b, key), values[key])
	}
	return append(b, '}')
}
