package ledgertest

import (
	"context"
	"testing"
	"time"

	"github.com/stepgate/stepgate/internal/ledger"
)

// FixtureTime is where a fixture's issuer has its fence. It and all that follows
// are far in the future, so that nothing in a fixture expires.
var FixtureTime = time.UnixMilli(4102444800000) // 2100

const century = 100 * 365 * 24 * time.Hour

var fixtureStates = []ledger.State{ledger.Open, ledger.Running, ledger.Done, ledger.InDoubt}

func fixtureClaim(state ledger.State) ledger.Claim {
	s := ledger.Session{ID: "session-" + string(state), Start: FixtureTime.Add(time.Millisecond), End: FixtureTime.Add(century)}
	return ledger.Claim{
		Session: s, Position: 41, Attempt: ledger.ID{1, state[0]}, Expires: s.End, Timeout: century,
		Proof: ledger.ID{2, state[0]}, ProofLife: century, Request: ledger.ID{3},
		Facts: []byte("before"), Pending: []byte("pending"),
	}
}

func fixtureAborted() ledger.Claim {
	c := fixtureClaim(ledger.Open)
	c.Attempt, c.Proof = ledger.ID{4}, ledger.ID{5}
	return c
}

func fixtureSession(standing ledger.Standing) ledger.Issued {
	return ledger.Issued{
		ID: "session-" + string(standing), Start: FixtureTime.Add(time.Millisecond), End: FixtureTime.Add(century),
		Standing: standing, Last: Server, Terms: []byte("terms"),
	}
}

// WriteFixture stores one of everything. The issuer's next fence must fall at
// FixtureTime.
func WriteFixture(t *testing.T, g ledger.Gateway, i ledger.Issuer) {
	ctx := t.Context()
	Want(t, g.Anchor(ctx, func(context.Context) (time.Time, error) { return FixtureTime.Add(-time.Hour), nil }), nil)
	for _, state := range fixtureStates {
		c := fixtureClaim(state)
		Want(t, g.Begin(ctx, c), nil)
		if state != ledger.Running {
			s := Outcome(c, state)
			s.Facts = []byte("after")
			wantSettle(t, g, s, true)
		}
	}
	Want(t, g.Abort(ctx, fixtureAborted()), nil)
	Want(t, g.Begin(ctx, fixtureAborted()), ledger.ErrAborted)

	Want(t, i.Fence(ctx), nil)
	for _, standing := range []ledger.Standing{ledger.Active, ledger.Complete, ledger.Revoked} {
		once := ledger.Uses{IDs: []ledger.ID{{6, standing[0]}}, Life: century, Call: ledger.ID{7}}
		Grant(t, i, ledger.Granting{Once: once, Session: fixtureSession(standing)})
	}
	Want(t, i.Complete(ctx, Server, []string{"session-complete"}), nil)
	Want(t, i.Revoke(ctx, "session-revoked"), nil)
	Want(t, i.Reopen(ctx, "selector"), nil)
}

// CheckFixture checks that a store holds what WriteFixture stored.
func CheckFixture(t *testing.T, store ledger.Store) {
	g, err := store.Gateway(t.Context(), IssuerURL, Server)
	Want(t, err, nil)
	checkGatewayFixture(t, g)

	i := Issuer(t, store, new(Witness))
	for _, standing := range []ledger.Standing{ledger.Active, ledger.Complete, ledger.Revoked} {
		Equal(t, find(t, i, fixtureSession(standing).ID), fixtureSession(standing))
		Want(t, i.Use(t.Context(), NewUses(ledger.ID{6, standing[0]})), ledger.ErrReplayed)
	}
	feed := Feed(t, i)
	Equal(t, []any{feed.Fence, feed.Revoked}, []any{FixtureTime, []string{"session-revoked"}})
	notes, err := i.Reopenings(t.Context())
	Want(t, err, nil)
	Equal(t, notes, map[string]time.Time{"selector": FixtureTime.Add(time.Millisecond)})
}

func checkGatewayFixture(t *testing.T, g ledger.Gateway) {
	for _, state := range fixtureStates {
		c := fixtureClaim(state)
		got := get(t, g, c.Session)
		want := ledger.Record{
			Session: c.Session.ID, End: c.Session.End, Position: 41, State: state, Attempt: c.Attempt,
			Deadline: got.Deadline, Request: c.Request, Facts: c.Facts, Pending: c.Pending,
		}
		if state == ledger.Done {
			want.Facts = []byte("after")
		}
		if state == ledger.Done || state == ledger.Open {
			want.Pending = nil
		}
		Equal(t, got, want)
		Equal(t, got.Deadline.After(FixtureTime), true)
	}
	Equal(t, len(All(t, g.Unsettled, 0)), 2)
	Want(t, g.Begin(t.Context(), fixtureAborted()), ledger.ErrAborted)
	for _, c := range []ledger.Claim{fixtureClaim(ledger.Open), fixtureAborted()} {
		c.Attempt = NewID()
		Want(t, g.Begin(t.Context(), c), ledger.ErrReplayed)
	}
	early := fixtureClaim(ledger.Open)
	early.Session.Start = FixtureTime.Add(-2 * time.Hour)
	Want(t, g.Begin(t.Context(), early), ledger.ErrFenced)
}
