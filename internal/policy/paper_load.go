package policy

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/sequence"
	"github.com/stepgate/stepgate/internal/yamlfile"
)

// The paper's names.
const (
	applicationID = "ApplicationID"
	resourceID    = "resourceID"
	resourceType  = "resourceType"
)

// paperTerms are what a rule asks of a request in the paper's format, beside
// its subject and its resourceID.
type paperTerms struct {
	application string
	types       condition
	// actions are sorted and distinct.
	actions []string
	// amount is nil if the rule sets none.
	amount *sequence.Limit
}

func (l *loader) paperRules(p *Policy, fields yamlfile.Fields) {
	fields.Get("type").Choice("type", "ABAC policy")
	checkDefault(fields.Get("Default"))
	application := l.server(fields.Need("application"))
	for _, n := range fields.Need("rules").Some() {
		parts := n.Fields("subjectAttribute", "objectAttribute", "actionAttribute", "environmentcontext", "authorization", "Default")
		checkDefault(parts.Get("Default"))
		// A permit overrides a deny, so a rule that denies changes nothing.
		if !readPermit(parts.Need("authorization")) {
			continue
		}
		before := l.reader.Faults()
		r, frequency := l.paperRule(application, parts)
		if len(p.rules) > 0 && frequency != p.Frequency && l.reader.Faults() == before {
			n.Failf("the rules of a policy share one allowance, so they must have the same frequency; give this rule its own policy")
		}
		r.policy, p.Frequency = p, frequency
		p.rules = append(p.rules, r)
	}
}

func readPermit(n *yamlfile.Node) bool {
	return n.Choice("authorization", "permit", "deny") == "permit"
}

func checkDefault(n *yamlfile.Node) {
	if n.IsMapping() {
		n = n.Fields("authorization").Need("authorization")
	}
	if readPermit(n) {
		n.Failf(`a Default of "permit" would grant what no rule names; it must be "deny"`)
	}
}

func (l *loader) paperRule(application string, parts yamlfile.Fields) (*rule, Frequency) {
	object := parts.Need("objectAttribute").Fields(resourceType, resourceID)
	action := parts.Need("actionAttribute").Fields("actions", "amount", "frequency")
	r := &rule{
		subject: readSubject(parts, "subjectAttribute"),
		object:  conditions{readCondition(resourceID, object.Need(resourceID))},
		paper:   &paperTerms{application: application, types: readCondition(resourceType, object.Get(resourceType))},
	}
	resource := reference{objectScope, resourceID}.operand()
	shared := sequence.Action{Params: map[string]sequence.Limit{resourceID: {OneOf: []sequence.Operand{resource}}}}
	if n := action.Get("amount"); n != nil {
		r.paper.amount = new(readMoney(n))
		shared.Params["amount"] = *r.paper.amount
	}
	for _, n := range atMost(parts.Get("environmentcontext").Items(), limits.ContextsPerStep, "contexts") {
		shared.Contexts = append(shared.Contexts, sequence.Context{Name: l.context(n), Args: map[string]sequence.Operand{"userID": resource}})
	}
	for _, n := range atMost(action.Need("actions").Some(), limits.Steps, "actions") {
		shared.Permission = n.Name()
		r.paper.actions = append(r.paper.actions, shared.Permission)
		r.template.Steps = append(r.template.Steps, sequence.Step{At: application, Times: sequence.Once, Actions: []sequence.Action{shared}})
	}
	r.paper.actions = distinct(r.paper.actions)
	return r, readFrequency(action.Get("frequency"))
}

func distinct(values []string) []string { return slices.Compact(slices.Sorted(slices.Values(values))) }

// readMoney reads a number, with or without a currency sign before it.
func readMoney(n *yamlfile.Node) sequence.Limit {
	text, ok := n.Text()
	var symbol string
	if first, _ := utf8.DecodeRuneInString(text); unicode.Is(unicode.Sc, first) {
		symbol = string(first)
	}
	digits := strings.TrimPrefix(text, symbol)
	if amount, err := sequence.ParseNumber(digits); ok && (err != nil || amount.IsNegative()) {
		n.Failf(`amount %.64q must be a plain decimal of zero or more, after at most a currency sign, such as "$1000.50"`, text)
	}
	return sequence.Limit{OneOf: []sequence.Operand{{Text: digits, Kind: sequence.Number}}, Symbol: symbol}
}
