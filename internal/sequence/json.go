package sequence

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
)

const capturedPrefix = "captured."

// decodeStrict refuses unknown fields: a gateway that met a condition from a
// later release must not ignore it.
func decodeStrict[T any](data []byte, into *T) error {
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	return d.Decode(into)
}

type reference struct {
	From string `json:"from"`
}

// MarshalJSON writes a string, a number or {"from": "captured.<name>"}.
func (o Operand) MarshalJSON() ([]byte, error) {
	switch o.Kind {
	case Captured:
		return json.Marshal(reference{capturedPrefix + o.Text})
	case Number:
		return []byte(o.Text), nil
	default:
		return json.Marshal(o.Text)
	}
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (o *Operand) UnmarshalJSON(data []byte) error {
	switch data[0] {
	case '"':
		*o = Operand{}
		return json.Unmarshal(data, &o.Text)
	case '{':
		var ref reference
		if err := decodeStrict(data, &ref); err != nil {
			return err
		}
		name, ok := strings.CutPrefix(ref.From, capturedPrefix)
		if !ok {
			return fmt.Errorf("%q does not name a captured value", ref.From)
		}
		*o = Operand{Text: name, Kind: Captured}
		return nil
	default:
		*o = Operand{Text: string(data), Kind: Number}
		_, err := ParseNumber(o.Text)
		return err
	}
}

// limitFields is a Limit without its JSON methods.
type limitFields Limit

// MarshalJSON writes a limit that allows one value as that value.
func (l Limit) MarshalJSON() ([]byte, error) {
	if len(l.OneOf) == 1 && l.Min == nil && l.Max == nil && l.Symbol == "" && l.Budget == "" {
		return l.OneOf[0].MarshalJSON()
	}
	return json.Marshal(limitFields(l))
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (l *Limit) UnmarshalJSON(data []byte) error {
	var only Operand
	err := only.UnmarshalJSON(data)
	if err != nil && data[0] == '{' {
		return decodeStrict(data, (*limitFields)(l))
	}
	*l = Limit{OneOf: []Operand{only}}
	return err
}

// timesFields is a Times without its JSON methods.
type timesFields Times

// MarshalJSON writes a fixed count as a number.
func (t Times) MarshalJSON() ([]byte, error) {
	if t.Min == t.Max {
		return json.Marshal(t.Max)
	}
	return json.Marshal(timesFields(t))
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (t *Times) UnmarshalJSON(data []byte) error {
	if data[0] == '{' {
		return decodeStrict(data, (*timesFields)(t))
	}
	err := json.Unmarshal(data, &t.Max)
	t.Min = t.Max
	return err
}

// stepFields writes a step's single action inline, as a policy does.
type stepFields struct {
	At  string `json:"at"`
	URL string `json:"url,omitempty"`
	Action
	Times *Times   `json:"times,omitempty"`
	OneOf []Action `json:"one_of,omitempty"`
}

// MarshalJSON leaves out the default count, except in the form told to clients.
func (s Step) MarshalJSON() ([]byte, error) {
	f := stepFields{At: s.At, URL: s.URL}
	if s.Times != Once || s.URL != "" {
		f.Times = &s.Times
	}
	if len(s.Actions) == 1 {
		f.Action = s.Actions[0]
	} else {
		f.OneOf = s.Actions
	}
	return json.Marshal(f)
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (s *Step) UnmarshalJSON(data []byte) error {
	var f stepFields
	if err := decodeStrict(data, &f); err != nil {
		return err
	}
	*s = Step{At: f.At, URL: f.URL, Times: Once, Actions: f.OneOf}
	if f.Times != nil {
		s.Times = *f.Times
	}
	if len(f.OneOf) == 0 {
		s.Actions = []Action{f.Action}
	}
	return nil
}
