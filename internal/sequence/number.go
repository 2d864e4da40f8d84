package sequence

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/shopspring/decimal"

	"github.com/stepgate/stepgate/internal/limits"
)

// jsonNumber is RFC 8259's grammar. It leaves out the spellings on which
// backends disagree, such as 010, 0x10, +1, 1_000 and .5.
var jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?$`)

// ParseNumber reads a number written as in JSON, exactly.
func ParseNumber(text string) (decimal.Decimal, error) {
	if len(text) > limits.NumberBytes {
		return decimal.Zero, fmt.Errorf("a number has at most %d characters", limits.NumberBytes)
	}
	if !jsonNumber.MatchString(text) {
		return decimal.Zero, fmt.Errorf("%q is not a decimal number", text)
	}
	if i := strings.IndexAny(text, "eE"); i >= 0 {
		exponent, err := strconv.Atoi(text[i+1:])
		if err != nil || exponent > limits.NumberExponent || exponent < -limits.NumberExponent {
			return decimal.Zero, fmt.Errorf("the exponent of %s is beyond ±%d", text, limits.NumberExponent)
		}
	}
	return decimal.NewFromString(text)
}

// number reads v as a number, after an optional currency symbol.
func (v Value) number(symbol string) (decimal.Decimal, error) {
	if v.Kind == Number {
		return ParseNumber(v.Text)
	}
	text := strings.TrimPrefix(v.Text, symbol)
	n, err := ParseNumber(text)
	// Many backends read text up to the first letter, so "1000e-2" is 1000.
	if err == nil && strings.ContainsAny(text, "eE") {
		return decimal.Zero, fmt.Errorf("%q has an exponent, which only a JSON number may", text)
	}
	return n, err
}
