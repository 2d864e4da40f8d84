package token

import (
	"context"
	"crypto/sha256"
	"strings"

	"github.com/maypok86/otter/v2"

	"github.com/stepgate/stepgate/internal/limits"
	"github.com/stepgate/stepgate/internal/sequence"
	"github.com/stepgate/stepgate/internal/wire"
)

// Verifier checks the tokens of one issuer, and remembers those that passed, as
// a session shows the same grant and receipts at every step.
type Verifier struct {
	issuer string
	keys   KeySet
	passed *otter.Cache[digest, passed]
}

// digest stands for a token's whole text, signature included.
type digest [sha256.Size]byte

func digestOf(text string) digest { return sha256.Sum256([]byte(text)) }

// passed holds one verified token. Its fields are never written again.
type passed struct {
	bytes    int
	grant    *Grant
	receipt  *Receipt
	context  *Context
	question *Question
}

// NewVerifier returns a verifier for the tokens of issuer.
func NewVerifier(issuer string, set KeySet) *Verifier {
	return &Verifier{issuer: issuer, keys: set, passed: otter.Must(&otter.Options[digest, passed]{
		MaximumWeight: limits.TokenCacheBytes,
		Weigher:       func(_ digest, p passed) uint32 { return uint32(p.bytes) }, //nolint:gosec // At most limits.TokenBytes.
	})}
}

// Access verifies an access token, except for its expiry and its holder. The
// caller must look at Unverified before it believes the position.
func (v *Verifier) Access(ctx context.Context, text string, ring Keyring) (*Access, error) {
	return assemble(text,
		func(part string) (*Grant, error) { return v.grant(ctx, part) },
		func(part string) (*Receipt, error) { return v.receipt(part, ring) })
}

func (v *Verifier) grant(ctx context.Context, text string) (*Grant, error) {
	id := digestOf(text)
	if p, ok := v.passed.GetIfPresent(id); ok && p.grant != nil {
		// The issuer may have withdrawn the key since.
		_, err := v.keys.Key(ctx, p.grant.keyID)
		return p.grant, err
	}
	g, err := VerifyGrant(ctx, text, v.issuer, v.keys)
	if err == nil && g.Len() > 1 {
		v.passed.Set(id, passed{bytes: len(text), grant: g})
	}
	return g, err
}

func (v *Verifier) receipt(text string, ring Keyring) (*Receipt, error) {
	if p, ok := v.passed.GetIfPresent(digestOf(text)); ok && p.receipt != nil {
		return p.receipt, nil
	}
	r, err := readReceipt(text, ring)
	if err == nil {
		v.remember(r)
	}
	return r, err
}

// remember keeps a signed receipt. A MAC is shown once and is cheap to check.
func (v *Verifier) remember(r *Receipt) {
	if !r.mac {
		r.text = strings.Clone(r.text) // Do not keep the whole header alive.
		v.passed.Set(digestOf(r.text), passed{bytes: len(r.text), receipt: r})
	}
}

// Advance returns what follows a once its position's server has completed every
// position up to through, leaving facts behind.
func (v *Verifier) Advance(a *Access, signer Signer, through int64, facts sequence.Facts) (wire.Progress, error) {
	progress := wire.Progress{Remaining: a.Grant.Len() - through - 1}
	if progress.Remaining == 0 {
		return progress, nil
	}
	own := &Receipt{Grant: a.Grant.Hash, Position: through, Facts: facts, mac: through < a.Grant.RunEnd(a.Place)}
	if err := signer.sign(own); err != nil {
		return wire.Progress{}, err
	}
	v.remember(own)
	parts := append(make([]string, 0, len(a.Receipts)+2), a.grantText)
	for _, r := range a.Receipts {
		if !a.isOwn(r) {
			parts = append(parts, r.text)
		}
	}
	progress.Token = strings.Join(append(parts, own.text), Separator)
	return progress, nil
}
