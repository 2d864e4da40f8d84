package entry

import (
	"fmt"

	"github.com/stepgate/stepgate/internal/ledger"
)

// CheckOutcome refuses what Settle cannot record.
func CheckOutcome(outcome ledger.State) error {
	if outcome != ledger.Done && outcome != ledger.Open && outcome != ledger.InDoubt {
		return fmt.Errorf("%q is not an outcome", outcome)
	}
	return nil
}

// CheckResolution refuses what Resolve cannot record.
func CheckResolution(outcome ledger.State) error {
	if outcome != ledger.Done && outcome != ledger.Open {
		return fmt.Errorf("a position is resolved as done or open, not as %q", outcome)
	}
	return nil
}

// Aborted returns the settlement that undoes a claim.
func Aborted(c ledger.Claim) ledger.Settlement {
	return ledger.Settlement{Session: c.Session, Position: c.Position, Attempt: c.Attempt, Outcome: ledger.Open}
}
