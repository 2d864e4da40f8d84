package ledgertest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stepgate/stepgate/internal/ledger"
	"github.com/stepgate/stepgate/internal/limits"
)

var stepTests = map[string]func(*testing.T, ledger.Store){
	"PositionsRunOnceAndInOrder":            positionsRunOnceAndInOrder,
	"RecordKeepsWhatItWasGiven":             recordKeepsWhatItWasGiven,
	"OneOfManySimultaneousAttemptsBegins":   oneOfManySimultaneousAttemptsBegins,
	"RepeatsGetTheSameAnswer":               repeatsGetTheSameAnswer,
	"OnlyTheNamedAttemptSettles":            onlyTheNamedAttemptSettles,
	"ExpiryIsCheckedOnTheLedgersClock":      expiryIsCheckedOnTheLedgersClock,
	"ProofIsUsedOnceWhateverTheAnswer":      proofIsUsedOnceWhateverTheAnswer,
	"ProofIsForgottenAfterItsLife":          proofIsForgottenAfterItsLife,
	"AbortReopensAndStopsALateBegin":        abortReopensAndStopsALateBegin,
	"HandOverIsAtomicAndFinal":              handOverIsAtomicAndFinal,
	"RefusalsSpendNothing":                  refusalsSpendNothing,
	"ServersAndIssuersShareNothing":         serversAndIssuersShareNothing,
	"ClosedOrCancelledLedgerAnswersNothing": closedOrCancelledLedgerAnswersNothing,
}

func positionsRunOnceAndInOrder(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	Equal(t, get(t, g, s), ledger.Record{})
	c := Step(t, g, s, 0, ledger.Running)
	WantConflict(t, g, s, 0, ledger.Running)
	wantSettle(t, g, Outcome(c, ledger.Open), true)
	Step(t, g, s, 0, ledger.Done)
	WantConflict(t, g, s, 0, ledger.Done)

	const last = limits.Steps * limits.Times
	Step(t, g, s, last, ledger.Open)
	WantConflict(t, g, s, last-1, ledger.Open)
	Equal(t, get(t, g, s).Completed(), last-1)
}

func recordKeepsWhatItWasGiven(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	s.ID = "odd {id}\x00*"
	c := NewClaim(s, 7)
	c.Request, c.Facts = NewID(), []byte("\x00before\xff")
	earliest := time.Now().Add(c.Timeout - time.Millisecond)
	Want(t, g.Begin(t.Context(), c), nil)
	got := get(t, g, s)
	if got.Deadline.Before(earliest) || got.Deadline.After(time.Now().Add(c.Timeout)) {
		t.Fatalf("the deadline is %v, want about %v", got.Deadline, earliest)
	}
	want := ledger.Record{
		Session: s.ID, End: s.End, Position: 7, State: ledger.Running, Attempt: c.Attempt,
		Deadline: got.Deadline, Request: c.Request, Facts: c.Facts, Pending: c.Pending,
	}
	Equal(t, got, want)
	Equal(t, conflict(t, g, NewClaim(s, 7)), want)

	for _, outcome := range []ledger.State{ledger.InDoubt, ledger.Done} {
		settlement := Outcome(c, outcome)
		settlement.Facts = []byte("after")
		wantSettle(t, g, settlement, true)
		if want.State = outcome; outcome == ledger.Done {
			want.Facts, want.Pending = settlement.Facts, nil
		}
		Equal(t, All(t, g.List, 0), []ledger.Record{want})
	}
}

func oneOfManySimultaneousAttemptsBegins(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	var begun, refused atomic.Int64
	var attempts sync.WaitGroup
	for range 600 {
		attempts.Go(func() {
			var conflict *ledger.Conflict
			if err := g.Begin(t.Context(), NewClaim(s, 0)); err == nil {
				begun.Add(1)
			} else if errors.As(err, &conflict) {
				refused.Add(1)
			}
		})
	}
	attempts.Wait()
	Equal(t, [2]int64{begun.Load(), refused.Load()}, [2]int64{1, 599})
}

func repeatsGetTheSameAnswer(t *testing.T, store ledger.Store) {
	g := Gateway(t, store)
	for _, outcome := range []ledger.State{ledger.Done, ledger.Open, ledger.InDoubt} {
		c := Step(t, g, NewSession(), 0, ledger.Running)
		Want(t, g.Begin(t.Context(), c), nil)
		wantSettle(t, g, Outcome(c, outcome), true)
		settled := get(t, g, c.Session)
		wantSettle(t, g, Outcome(c, outcome), true)
		Want(t, g.Begin(t.Context(), c), nil)
		Equal(t, get(t, g, c.Session), settled)
	}
}

func onlyTheNamedAttemptSettles(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	wantSettle(t, g, Outcome(NewClaim(s, 0), ledger.Done), false)
	earlier := Step(t, g, s, 0, ledger.Open)
	wantSettle(t, g, Outcome(earlier, ledger.Done), false)
	c := Step(t, g, s, 0, ledger.Running)
	wantSettle(t, g, Outcome(earlier, ledger.Open), false)
	elsewhere := Outcome(c, ledger.Done)
	elsewhere.Position++
	wantSettle(t, g, elsewhere, false)
	if _, err := g.Settle(t.Context(), Outcome(c, ledger.Running)); err == nil {
		t.Fatal("running was taken as an outcome")
	}
	wantSettle(t, g, Outcome(c, ledger.Done), true)
	wantSettle(t, g, Outcome(c, ledger.Open), false)
	wantSettle(t, g, Outcome(c, ledger.InDoubt), false)
	WantConflict(t, g, s, 0, ledger.Done)
}

func expiryIsCheckedOnTheLedgersClock(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	c := NewClaim(s, 0)
	c.Expires = time.Now().Add(5 * time.Millisecond)
	Pass(c.Expires)
	Want(t, g.Begin(t.Context(), c), ledger.ErrExpired)
	Equal(t, get(t, g, s), ledger.Record{})
}

func proofIsUsedOnceWhateverTheAnswer(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	replay := func(of ledger.Claim) error {
		of.Attempt = NewID()
		return g.Begin(t.Context(), of)
	}
	first := Step(t, g, s, 0, ledger.Running)
	refused := NewClaim(s, 0)
	conflict(t, g, refused)
	wantSettle(t, g, Outcome(first, ledger.Open), true)
	Want(t, replay(first), ledger.ErrReplayed)
	Want(t, replay(refused), ledger.ErrReplayed)

	Step(t, g, s, 0, ledger.Open)
	Want(t, replay(first), ledger.ErrReplayed)

	// A certificate-bound grant has no proof.
	for range 3 {
		c := NewClaim(s, 0)
		c.Proof = ledger.ID{}
		Want(t, g.Begin(t.Context(), c), nil)
		wantSettle(t, g, Outcome(c, ledger.Open), true)
	}
}

func proofIsForgottenAfterItsLife(t *testing.T, store ledger.Store) {
	g := Gateway(t, store)
	c := NewClaim(NewSession(), 0)
	c.ProofLife = 5 * time.Millisecond
	for range 2 {
		c.Attempt = NewID()
		Want(t, g.Begin(t.Context(), c), nil)
		wantSettle(t, g, Outcome(c, ledger.Open), true)
		Pass(time.Now().Add(c.ProofLife))
	}
}

func abortReopensAndStopsALateBegin(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	late := NewClaim(s, 0)
	Want(t, g.Abort(t.Context(), late), nil)
	Want(t, g.Begin(t.Context(), late), ledger.ErrAborted)
	Equal(t, get(t, g, s), ledger.Record{})

	ran := Step(t, g, s, 0, ledger.Running)
	Want(t, g.Abort(t.Context(), late), nil)
	Equal(t, get(t, g, s).State, ledger.Running)
	Want(t, g.Abort(t.Context(), ran), nil)
	Want(t, g.Begin(t.Context(), ran), nil)
	Equal(t, get(t, g, s).State, ledger.Open)

	Step(t, g, s, 0, ledger.Open)
	Want(t, g.Begin(t.Context(), ran), ledger.ErrAborted)
}

func handOverIsAtomicAndFinal(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	running := Step(t, g, s, 2, ledger.Running)
	handOver := func() ledger.Claim {
		c := NewClaim(s, 2)
		c.Close, c.Through, c.Facts = true, 9, []byte("facts")
		return c
	}
	conflict(t, g, handOver())
	wantSettle(t, g, Outcome(running, ledger.Open), true)

	c := handOver()
	Want(t, g.Begin(t.Context(), c), nil)
	Want(t, g.Begin(t.Context(), c), nil)
	Want(t, g.Abort(t.Context(), c), nil)
	r := get(t, g, s)
	Equal(t, []any{r.State, r.Position, r.Facts, len(r.Pending)}, []any{ledger.Done, int64(9), c.Facts, 0})
	WantConflict(t, g, s, 5, ledger.Done)
	Equal(t, len(All(t, g.Unsettled, 0)), 0)
}

func refusalsSpendNothing(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	Step(t, g, s, 0, ledger.Done)
	before := get(t, g, s)
	for range 100 {
		WantConflict(t, g, s, 0, ledger.Done)
		expired := NewClaim(s, 1)
		expired.Expires = s.Start
		Want(t, g.Begin(t.Context(), expired), ledger.ErrExpired)
	}
	Equal(t, get(t, g, s), before)
	Step(t, g, s, 1, ledger.Done)
}

func serversAndIssuersShareNothing(t *testing.T, store ledger.Store) {
	var gateways []ledger.Gateway
	for _, names := range [][2]string{{"a", "b"}, {"a", "c"}, {"c", "b"}, {"a b", ""}, {"", "a b"}} {
		gateways = append(gateways, namedGateway(t, store, names[0], names[1]))
	}
	Equal(t, namedGateway(t, store, "a", "b") == gateways[0], true)
	c, granting := NewClaim(NewSession(), 0), NewGranting()
	granting.Session.ID = c.Session.ID
	for n, g := range gateways {
		i, err := store.Issuer(t.Context(), fmt.Sprint("issuer ", n), new(Witness))
		Want(t, err, nil)
		Equal(t, Feed(t, i).Fence, time.Time{})
		granting.Once.Call = NewID()
		Equal(t, Grant(t, i, granting).Standing, ledger.Active)
		Want(t, i.Revoke(t.Context(), c.Session.ID), nil)
		Want(t, i.Fence(t.Context()), nil)
		Equal(t, len(All(t, i.List, 0)), 1)

		c.Attempt = NewID()
		Want(t, g.Begin(t.Context(), c), nil)
		Want(t, g.Fence(t.Context()), nil)
		Equal(t, len(All(t, g.List, 0)), 1)
	}
}

func closedOrCancelledLedgerAnswersNothing(t *testing.T, store ledger.Store) {
	g, s := Gateway(t, store), NewSession()
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	Want(t, g.Begin(cancelled, NewClaim(s, 0)), context.Canceled)
	Equal(t, get(t, g, s), ledger.Record{})

	Want(t, store.Close(), nil)
	Want(t, store.Close(), nil)
	if err := g.Begin(t.Context(), NewClaim(s, 0)); err == nil {
		t.Fatal("a closed ledger began an attempt")
	}
}
