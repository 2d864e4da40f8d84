package faultrun

import (
	"cmp"
	"slices"
	"testing"
)

// A violation is a kind of broken promise.
type violation string

const (
	duplicate   violation = "duplicate"
	outOfOrder  violation = "out of order"
	notGranted  violation = "not granted"
	wrongValue  violation = "wrong captured value"
	overBudget  violation = "budget passed"
	twoBranches violation = "two branches"
)

var violations = []violation{duplicate, outOfOrder, notGranted, wrongValue, overBudget, twoBranches}

// judge reads one session's calls, and shares no code with the gateway. It returns
// the first violation, if any, and whether the calls make up a whole run of p.
func judge(p *policy, calls []call) (broken violation, whole bool) {
	h := history{policy: p}
	for _, c := range slices.SortedFunc(slices.Values(calls), func(a, b call) int { return a.arrived - b.arrived }) {
		if broken := cmp.Or(h.checkTurn(c), h.checkTerms(c)); broken != "" {
			return broken, false
		}
		h.add(c)
	}
	return "", (len(h.calls) == 0 || h.last().status != failed) && p.optional(h.next, p.length())
}

// history is a session as far as the judge has read.
type history struct {
	policy *policy
	calls  []call
	// next is the lowest position that may arrive.
	next         int
	order, spent int
}

func (h *history) last() call { return h.calls[len(h.calls)-1] }

func (h *history) checkTurn(c call) violation {
	for _, earlier := range h.calls {
		settled := earlier.answered < c.arrived
		switch same := earlier.position == c.position; {
		case settled && earlier.status == refused:
		case same && earlier.permission != c.permission:
			return twoBranches
		case same:
			return duplicate
		case !settled || earlier.status == failed:
			return outOfOrder
		}
	}
	switch {
	case c.position < h.next:
		// It has not run, so a hand-over skipped it.
		return twoBranches
	case !h.policy.optional(h.next, c.position):
		return outOfOrder
	}
	return ""
}

func (h *history) checkTerms(c call) violation {
	index, _ := h.policy.locate(c.position)
	switch steps := h.policy.steps; {
	case index == len(steps) || steps[index].at != c.server || !slices.Contains(steps[index].permissions, c.permission):
		return notGranted
	case c.permission == note || c.permission == create || c.cut:
		return ""
	case c.Order != h.order:
		return wrongValue
	case c.permission == pay && (c.Amount < 0 || h.spent+c.Amount > budget):
		return overBudget
	}
	return ""
}

func (h *history) add(c call) {
	h.calls, h.next = append(h.calls, c), c.position
	if c.status != succeeded {
		return
	}
	h.next++
	switch c.permission {
	case create:
		h.order = c.arrived
	case pay:
		h.spent += c.Amount
	}
}

func TestJudgeNamesEachViolation(t *testing.T) {
	purchase := policies[slices.IndexFunc(policies, func(p *policy) bool { return p.name == "purchase" })]
	const order = 0 // The tick at which the first call arrives.
	at := func(position int, server, permission string, order, amount int) call {
		return call{position: position, status: succeeded, request: request{server, permission, order, amount}}
	}
	with := func(status int, c call) call {
		c.status = status
		return c
	}
	created, paid, confirmed := at(0, shop, create, 0, 0), at(1, payments, pay, order, 60), at(6, shop, confirm, order, 0)
	slow := paid
	slow.answered = 1000
	for name, test := range map[string]struct {
		calls []call
		want  violation
		whole bool
	}{
		"a whole run":               {[]call{created, paid, confirmed}, "", true},
		"half a run":                {[]call{created, paid}, "", false},
		"again after a refusal":     {[]call{created, with(refused, paid), paid, confirmed}, "", true},
		"again after a success":     {[]call{created, paid, paid}, duplicate, false},
		"again after a failure":     {[]call{created, with(failed, paid), paid}, duplicate, false},
		"again before the refusal":  {[]call{created, with(refused, slow), paid}, duplicate, false},
		"on after a refusal":        {[]call{created, with(refused, paid), confirmed}, outOfOrder, false},
		"on after a failure":        {[]call{created, paid, with(failed, at(2, payments, pay, order, 1)), confirmed}, outOfOrder, false},
		"on before the answer":      {[]call{created, slow, confirmed}, outOfOrder, false},
		"a step left out":           {[]call{created, confirmed}, outOfOrder, false},
		"another step's permission": {[]call{created, at(1, payments, cancel, order, 0)}, notGranted, false},
		"another order":             {[]call{created, at(1, payments, pay, order+1, 1)}, wrongValue, false},
		"too much in all":           {[]call{created, paid, at(2, payments, pay, order, 41)}, overBudget, false},
		"both alternatives":         {[]call{created, paid, confirmed, at(6, shop, cancel, order, 0)}, twoBranches, false},
		"paid after the hand-over":  {[]call{created, paid, confirmed, at(2, payments, pay, order, 1)}, twoBranches, false},
	} {
		for i := range test.calls {
			test.calls[i].arrived = 2 * i
			test.calls[i].answered += 2*i + 1
		}
		if got, whole := judge(purchase, test.calls); got != test.want || whole != test.whole {
			t.Errorf("%s: the judge found %q and whole = %v, want %q and %v", name, got, whole, test.want, test.whole)
		}
	}
}
