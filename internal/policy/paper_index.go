package policy

import (
	"slices"

	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/registry"
)

// paperIndex finds rules for a request that names no policy. It lists each rule
// three ways, and a search reads the shortest of them. One index over the
// combinations would be quadratic in a rule with many clients and resources.
type paperIndex struct {
	// rules are in order of policy name; the lists below hold ascending indexes
	// into it.
	rules                           []*rule
	bySubject, byResource, byAction map[term][]int
}

// term is a value, or the wildcard, at an application. Only a subject's has a name.
type term struct{ application, name, value string }

func (c condition) terms(application, name string) []term {
	if c.any {
		return []term{{application, name, wildcard}}
	}
	terms := make([]term, len(c.values))
	for i, value := range c.values {
		terms[i] = term{application, name, value}
	}
	return terms
}

func indexPapers(sorted []*Policy) paperIndex {
	x := paperIndex{bySubject: map[term][]int{}, byResource: map[term][]int{}, byAction: map[term][]int{}}
	for _, p := range sorted {
		if p.Paper {
			x.rules = append(x.rules, p.rules...)
		}
	}
	for i, r := range x.rules {
		for _, t := range x.rarestSubject(r) {
			x.bySubject[t] = append(x.bySubject[t], i)
		}
		for _, t := range r.object[0].terms(r.paper.application, "") {
			x.byResource[t] = append(x.byResource[t], i)
		}
		t := term{application: r.paper.application, value: r.paper.actions[0]}
		x.byAction[t] = append(x.byAction[t], i)
	}
	return x
}

// rarestSubject picks the condition to list a rule under. A client must meet
// them all, so any would do; the one with the shortest lists keeps them short.
func (x *paperIndex) rarestSubject(r *rule) []term {
	var rarest []term
	var least int
	for _, c := range r.subject {
		terms := c.terms(r.paper.application, c.name)
		var longest int
		for _, t := range terms {
			longest = max(longest, len(x.bySubject[t]))
		}
		if rarest == nil || longest < least {
			rarest, least = terms, longest
		}
	}
	return rarest
}

// candidates are lists that between them hold every rule that could match.
type candidates [][]int

func (c candidates) size() int {
	var n int
	for _, list := range c {
		n += len(list)
	}
	return n
}

func (x *paperIndex) forSubject(client *registry.Client, application string) candidates {
	var lists candidates
	add := func(name string) {
		lists = append(lists, x.bySubject[term{application, name, wildcard}])
		for _, value := range paperAttribute(client, name) {
			lists = append(lists, x.bySubject[term{application, name, value}])
		}
	}
	add(applicationID)
	for name := range client.Attributes {
		if name != applicationID {
			add(name)
		}
	}
	return lists
}

func (x *paperIndex) forResource(req *PaperRequest) candidates {
	return candidates{
		x.byResource[term{application: req.Application, value: req.Object.ResourceID.Text}],
		x.byResource[term{application: req.Application, value: wildcard}],
	}
}

// first returns the earliest rule that matches, or nil.
func (x *paperIndex) first(client *registry.Client, req *PaperRequest) *rule {
	ways := []candidates{
		x.forResource(req),
		x.forSubject(client, req.Application),
		{x.byAction[term{application: req.Application, value: req.Scope.Actions[0]}]},
	}
	best := len(x.rules)
	for _, list := range slices.MinFunc(ways, func(a, b candidates) int { return a.size() - b.size() }) {
		for _, i := range list {
			if i >= best || x.rules[i].matches(client, req) {
				best = min(best, i)
				break
			}
		}
	}
	if best == len(x.rules) {
		return nil
	}
	return x.rules[best]
}

// near returns, in order, a bounded number of the application's rules that may
// be for the client or the resource.
func (x *paperIndex) near(client *registry.Client, req *PaperRequest) []*rule {
	var found []int
	for _, list := range slices.Concat(x.forSubject(client, req.Application), x.forResource(req)) {
		found = append(found, list[:min(len(list), limits.ExplainedPolicies)]...)
	}
	slices.Sort(found)
	var rules []*rule
	for _, i := range slices.Compact(found) {
		rules = append(rules, x.rules[i])
	}
	return rules
}
