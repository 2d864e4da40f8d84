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

// timesFields is a Times without its JSON method.
type timesFields Times

// UnmarshalJSON reads a range, or a fixed count.
func (t *Times) UnmarshalJSON(data []byte) error {
	if data[0] == '{' {
		return decodeStrict(data, (*timesFields)(t))
	}
	err := json.Unmarshal(data, &t.Max)
	t.Min = t.Max
	return err
}

// stepFields has a step's single action inline, as a policy does.
type stepFields struct {
	At  string `json:"at"`
	URL string `json:"url,omitempty"`
	Action
	Times *Times   `json:"times,omitempty"`
	OneOf []Action `json:"one_of,omitempty"`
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
