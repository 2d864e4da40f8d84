// Package anchor puts a moment of a ledger's past on the issuer's clock,
// without assuming that any two clocks agree.
package anchor

import (
	"context"
	"fmt"
	"time"

	"github.com/stepgate/stepgate/internal/limits"
)

// samples is how often the issuer is asked. The first answer also pays for a
// new connection, and every millisecond of delay fences sessions needlessly.
const samples = 3

// Now returns a time on the issuer's clock that is no earlier than the moment
// of the call, and as little later as it can show. A fence that moved some age
// before the call therefore moved no later than that much before the result.
func Now(ctx context.Context, issuerNow func(context.Context) (time.Time, error)) (time.Time, error) {
	var best time.Time
	called := time.Now()
	for i := range samples {
		// The issuer reads its clock after this, and rounds it down.
		elapsed := time.Since(called)
		if i > 0 && elapsed > limits.LedgerTime/8 {
			break
		}
		answer, err := issuerNow(ctx)
		if err != nil && i == 0 {
			return time.Time{}, fmt.Errorf("asking the issuer for its time: %w", err)
		}
		if err != nil {
			break
		}
		if bound := answer.Round(0).Add(time.Millisecond - elapsed); i == 0 || bound.Before(best) {
			best = bound
		}
	}
	return best, nil //nolint:nilerr // One answer is enough; more only tighten the bound.
}
