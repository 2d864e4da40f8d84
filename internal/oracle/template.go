package oracle

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Expander replaces placeholders of the config, such as {env.X}, in each value.
type Expander func(values ...*string) error

// Template is text from the config with gaps for arguments. It is scanned once,
// at load, so nothing that is put into it is ever read as a placeholder.
type Template struct {
	// head is the text before the first gap.
	head string
	gaps []gap
}

type gap struct {
	arg   string
	place Place
	// tail is the text up to the next gap.
	tail string
}

// placeholder needs a dot, which leaves a Redis hash tag such as {users} alone.
var placeholder = regexp.MustCompile(`\{([A-Za-z]+)\.([^{}]*)\}`)

// HasArgument reports whether text from the config has an {arg.<name>}.
func HasArgument(text string) bool { return strings.Contains(text, "{arg.") }

// ParseTemplate reads text, in which every {arg.<name>} stands in place.
func ParseTemplate(text string, place Place, expand Expander) (*Template, error) {
	t := &Template{}
	rest := 0
	for _, at := range placeholder.FindAllStringSubmatchIndex(text, -1) {
		t.addText(text[rest:at[0]])
		rest = at[1]
		whole, kind, name := text[at[0]:at[1]], text[at[2]:at[3]], text[at[4]:at[5]]
		switch {
		case kind == "arg" && name != "":
			t.gaps = append(t.gaps, gap{arg: name, place: place})
		case kind == "env" || kind == "file" || kind == "system":
			if err := expand(&whole); err != nil {
				return nil, err
			}
			t.addText(whole)
		default:
			return nil, fmt.Errorf("unknown placeholder %s; write {arg.<name>} or {env.<NAME>}", whole)
		}
	}
	t.addText(text[rest:])
	if HasArgument(placeholder.ReplaceAllString(text, "")) {
		return nil, errors.New("an {arg.<name>} lacks its closing brace")
	}
	return t, nil
}

func (t *Template) addText(text string) {
	if len(t.gaps) == 0 {
		t.head += text
	} else {
		t.gaps[len(t.gaps)-1].tail += text
	}
}

// Head returns the text before the first argument, and whether that is all.
func (t *Template) Head() (text string, whole bool) { return t.head, len(t.gaps) == 0 }

// Sample returns the text with a letter for each argument, for checks at load.
func (t *Template) Sample() string {
	text := t.head
	for _, g := range t.gaps {
		text += "x" + g.tail
	}
	return text
}

// Fill returns the text with its arguments. Its errors quote no value.
func (t *Template) Fill(args map[string]string) (string, error) {
	text := t.head
	for _, g := range t.gaps {
		value, ok := args[g.arg]
		if !ok {
			return "", fmt.Errorf("the question has no argument %q; give it in the policy's args", g.arg)
		}
		if value == "" || isDots(value) {
			return "", fmt.Errorf(`argument %q is refused: it is empty, "." or ".."`, g.arg)
		}
		value, err := g.place(value)
		if err != nil {
			return "", fmt.Errorf("argument %q is refused: %w", g.arg, err)
		}
		text += value + g.tail
	}
	return text, nil
}

func isDots(text string) bool { return text == "." || text == ".." }
