package sequence

import (
	"fmt"
	"maps"
	"slices"

	"github.com/shopspring/decimal"
)

// ParamError says that a parameter is not as granted.
type ParamError struct {
	Param  string
	Limit  Limit
	Reason string
}

func (e *ParamError) Error() string {
	return fmt.Sprintf("parameter %q must be %s, but %s", e.Param, e.Limit, e.Reason)
}

// BudgetError says that a request would draw more than is left.
type BudgetError struct {
	Budget      string
	Asked, Left decimal.Decimal
}

func (e *BudgetError) Error() string {
	return fmt.Sprintf("the request draws %s from budget %q, which has %s left", e.Asked, e.Budget, e.Left)
}

// Permits checks a request's parameters against action, given the facts of the
// whole session so far. It returns what the request draws from the budgets, or
// a *ParamError or *BudgetError.
func (s *Sequence) Permits(action *Action, params Values, history Facts) (Facts, error) {
	var drawn Facts
	var first *ParamError
	for name, limit := range action.Params {
		// The first failure by name is reported, so that the same request always
		// gets the same answer.
		if reason := limit.admit(name, params, history, &drawn); reason != "" && (first == nil || name < first.Param) {
			first = &ParamError{Param: name, Limit: limit, Reason: reason}
		}
	}
	if first != nil {
		return Facts{}, first
	}
	if len(drawn.Spent) == 0 {
		return Facts{}, nil
	}
	for _, budget := range slices.Sorted(maps.Keys(drawn.Spent)) {
		if left := s.Left(budget, history); drawn.Spent[budget].GreaterThan(left) {
			return Facts{}, &BudgetError{Budget: budget, Asked: drawn.Spent[budget], Left: left}
		}
	}
	return drawn, nil
}

// Left returns what remains of a budget. An unknown budget is empty.
func (s *Sequence) Left(budget string, history Facts) decimal.Decimal {
	total, err := ParseNumber(s.Budgets[budget].Text)
	if err != nil {
		return decimal.Zero
	}
	return decimal.Max(total.Sub(history.Spent[budget]), decimal.Zero)
}

// admit returns why the named parameter breaks l, or "" after adding its draw.
func (l Limit) admit(name string, params Values, history Facts, drawn *Facts) string {
	v, ok := params[name]
	if !ok {
		return "the request does not have it, or the route does not bind it"
	}
	if err := l.check(v, history.Captured); err != nil {
		return err.Error()
	}
	if l.Budget == "" {
		return ""
	}
	amount, err := v.number(l.Symbol)
	if err != nil {
		return err.Error()
	}
	if amount.IsNegative() {
		return "it is negative"
	}
	drawn.draw(l.Budget, amount)
	return ""
}

// Fixed returns the arguments that are known when the grant is made, and the
// sorted names of those that come from captured values.
func (c Context) Fixed() (args map[string]string, late []string) {
	for name, o := range c.Args {
		if o.Kind == Captured {
			late = append(late, name)
			continue
		}
		if args == nil {
			args = map[string]string{}
		}
		args[name] = o.Text
	}
	slices.Sort(late)
	return args, late
}
