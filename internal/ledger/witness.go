package ledger

import (
	"context"
	"fmt"
)

// Witnessed is how a Store consults a Witness. Mark writes the issuer's marker
// if there is none, with a fence if the witness has seen an earlier ledger. No
// session may be granted until Witnessed has returned nil, or a ledger that then
// lost it could pass for new.
func Witnessed(ctx context.Context, w Witness, mark func(seen bool) error) error {
	seen, err := w.Seen(ctx)
	if err != nil {
		return fmt.Errorf("asking whether the issuer has had a ledger: %w", err)
	}
	if err := mark(seen); err != nil || seen {
		return err
	}
	if err := w.Record(ctx); err != nil {
		return fmt.Errorf("recording that the issuer has a ledger: %w", err)
	}
	return nil
}
