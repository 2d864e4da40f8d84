// Package sequence holds the rules of a permission sequence as pure functions:
// which step a position belongs to, and whether a request is what it grants.
// Its JSON form is the one that grants carry.
package sequence

import (
	"errors"
	"fmt"
	"slices"

	"github.com/stepgate/stepgate/internal/limits"
)

// Sequence is what one session may do.
type Sequence struct {
	Steps []Step `json:"steps"`
	// Budgets bound the sum of the parameters that draw on them. Each is a
	// number.
	Budgets map[string]Operand `json:"budgets,omitempty"`
}

// Step is a run of positions at one resource server.
type Step struct {
	At string
	// URL is the resource server's. It is told to clients and left out of grants.
	URL   string
	Times Times
	// Actions has one element, or the alternatives of a choice. Each use of the
	// step takes exactly one.
	Actions []Action
}

// Times says how often a step is used. The step takes Max positions; a
// hand-over skips those that are left once Min have been used.
type Times struct {
	Min int64 `json:"min"`
	Max int64 `json:"max"`
}

// Once is the default for a step.
var Once = Times{Min: 1, Max: 1}

// Action is a permission with the conditions on its use.
type Action struct {
	Permission string           `json:"permission,omitempty"`
	Params     map[string]Limit `json:"params,omitempty"`
	Contexts   []Context        `json:"contexts,omitempty"`
	// Capture names results of the response, or parameters of the request, that
	// later steps can refer to.
	Capture []string `json:"capture,omitempty"`
}

// Context is a question that an oracle must answer with true.
type Context struct {
	Name string             `json:"name"`
	Args map[string]Operand `json:"args,omitempty"`
}

// Place is a position together with its step.
type Place struct {
	Step     *Step
	Position int64
	// First is the step's first position.
	First int64
}

// Last returns the step's last position.
func (p Place) Last() int64 { return p.First + p.Step.Times.Max - 1 }

// Closable reports whether the step has been used often enough to hand over.
func (p Place) Closable() bool { return p.Position-p.First >= p.Step.Times.Min }

// Len returns the number of positions.
func (s *Sequence) Len() int64 {
	var n int64
	for i := range s.Steps {
		n += s.Steps[i].Times.Max
	}
	return n
}

// At returns the place of a position, or false if the sequence has none such.
func (s *Sequence) At(position int64) (Place, bool) {
	var first int64
	for i := range s.Steps {
		step := &s.Steps[i]
		if position >= first && position < first+step.Times.Max {
			return Place{Step: step, Position: position, First: first}, true
		}
		first += step.Times.Max
	}
	return Place{}, false
}

// LastBefore returns the greatest position below position that belongs to
// server, or false if it has had none.
func (s *Sequence) LastBefore(server string, position int64) (last int64, ok bool) {
	var first int64
	for i := 0; i < len(s.Steps) && first < position; i++ {
		next := first + s.Steps[i].Times.Max
		if s.Steps[i].At == server {
			last, ok = min(next, position)-1, true
		}
		first = next
	}
	return last, ok
}

// RunEnd returns the last of the consecutive positions, from p on, that belong
// to p's server.
func (s *Sequence) RunEnd(p Place) int64 {
	for {
		next, ok := s.At(p.Last() + 1)
		if !ok || next.Step.At != p.Step.At {
			return p.Last()
		}
		p = next
	}
}

// AfterHandOver returns the first action for permission at server that
// hand-overs alone lead to from p, or nil.
func (s *Sequence) AfterHandOver(p Place, server, permission string) *Action {
	for p.Closable() {
		next, ok := s.At(p.Last() + 1)
		if !ok {
			break
		}
		if next.Step.At == server {
			if action := next.Step.Action(permission); action != nil {
				return action
			}
		}
		p = next
	}
	return nil
}

// Servers returns the resource servers in order of first use.
func (s *Sequence) Servers() []string {
	var servers []string
	for i := range s.Steps {
		if !slices.Contains(servers, s.Steps[i].At) {
			servers = append(servers, s.Steps[i].At)
		}
	}
	return servers
}

// Capturer returns the resource server whose step captures name. Only its
// receipt is believed about that value.
func (s *Sequence) Capturer(name string) string {
	for i := range s.Steps {
		for j := range s.Steps[i].Actions {
			if slices.Contains(s.Steps[i].Actions[j].Capture, name) {
				return s.Steps[i].At
			}
		}
	}
	return ""
}

// Action returns the step's action for permission, or nil. The alternatives of
// a choice have distinct permissions.
func (s *Step) Action(permission string) *Action {
	for i := range s.Actions {
		if s.Actions[i].Permission == permission {
			return &s.Actions[i]
		}
	}
	return nil
}

// Permissions returns the permission of each action.
func (s *Step) Permissions() []string {
	names := make([]string, len(s.Actions))
	for i := range s.Actions {
		names[i] = s.Actions[i].Permission
	}
	return names
}

// Validate checks the shape that the other methods rely on.
func (s *Sequence) Validate() error {
	if len(s.Steps) == 0 || len(s.Steps) > limits.Steps {
		return fmt.Errorf("a sequence has 1 to %d steps, not %d", limits.Steps, len(s.Steps))
	}
	for i := range s.Steps {
		if err := s.Steps[i].validate(); err != nil {
			return fmt.Errorf("step %d: %w", i+1, err)
		}
	}
	return nil
}

func (s *Step) validate() error {
	switch t := s.Times; {
	case s.At == "":
		return errors.New("it names no resource server")
	case len(s.Actions) == 0 || slices.Contains(s.Permissions(), ""):
		return errors.New("it names no permission")
	case t.Min < 0 || t.Max < max(t.Min, 1) || t.Max > limits.Times:
		return fmt.Errorf("times must lie between 1 and %d", limits.Times)
	}
	return nil
}
