package ledger

import (
	"context"
	"errors"
	"time"
)

// Issuer holds an authorization server's sessions. Its clock is the issuer's
// clock: replicas share the ledger, so they agree on starts and fences however
// their own clocks differ.
//
// Lost state moves the fence to the moment it is noticed. An empty ledger has
// no fence if the Witness has seen no earlier one. Sessions are kept
// limits.RecordRetention past their end.
type Issuer interface {
	// Grant uses up g.Once and opens the session, atomically; ErrReplayed and
	// ErrFenced write nothing. It returns the session as stored.
	//
	// A new session starts now, and always after the fence. A periodic one may
	// exist already. If that is no longer Active it is returned as it is.
	// Otherwise, if it started (or, with no record, its period began) at or before
	// the fence, and g.Reopened is not after the fence, the answer is ErrFenced.
	// One that started before g.Reopened gets a new start.
	Grant(ctx context.Context, g Granting) (Issued, error)

	// Use uses up single-use ids, all or none, or gives ErrReplayed.
	Use(ctx context.Context, u Uses) error

	// Find returns a session, or ErrNoSession.
	Find(ctx context.Context, session string) (Issued, error)

	// List pages through the sessions; next is empty after the last page.
	List(ctx context.Context, p Page) (sessions []Issued, next string, err error)

	// Revoke marks a session Revoked and adds it to the feed until its end, or
	// gives ErrNoSession. A Complete session stays as it is.
	Revoke(ctx context.Context, session string) error

	// Complete marks those of the sessions that are Active, and whose Last is
	// server, as Complete.
	Complete(ctx context.Context, server string, sessions []string) error

	// Feed returns the ledger's clock, fence and revocations. Revoked is left
	// out if revision is still current.
	Feed(ctx context.Context, revision string) (Feed, error)

	// Fence moves the fence to now, as a loss of state does.
	Fence(ctx context.Context) error

	// Reopen notes the present time, always after the fence, under selector,
	// which the ledger does not read. Notes are kept a year and two days.
	Reopen(ctx context.Context, selector string) error

	// Reopenings returns the latest time noted under each selector.
	Reopenings(ctx context.Context) (map[string]time.Time, error)
}

// Witness remembers, outside the ledger, that an issuer has had one. It is asked
// before an empty ledger is taken as new, and told once the marker is written.
type Witness interface {
	Seen(ctx context.Context) (bool, error)
	Record(ctx context.Context) error
}

// ErrNoSession says that the issuer has no such session.
var ErrNoSession = errors.New("no such session")

// Standing is how a session stands at the issuer.
type Standing string

// The standings.
const (
	Active   Standing = "active"
	Complete Standing = "complete"
	Revoked  Standing = "revoked"
)

// Issued is an issuer's record of a session.
type Issued struct {
	ID       string
	Start    time.Time
	End      time.Time
	Standing Standing
	// Last is the resource server of the last step.
	Last string
	// Terms say who was granted what. The ledger does not read them.
	Terms []byte
}

// Uses are single-use ids, remembered for Life.
type Uses struct {
	IDs  []ID
	Life time.Duration
	// Call is random, so that a retry after a lost reply is no replay.
	Call ID
}

// Granting asks for a session.
type Granting struct {
	Once Uses
	// Session is stored if there is none with its ID. Start and Standing are
	// the ledger's to set.
	Session Issued
	// PeriodStart is set for a periodic session.
	PeriodStart time.Time
	// Reopened is when an operator last reopened this period, or zero.
	Reopened time.Time
}

// Feed is what gateways need to know of the issuer's ledger.
type Feed struct {
	Now time.Time
	// Fence is zero if the ledger never lost state.
	Fence time.Time
	// Revision is never empty. It changes whenever Revoked does, and never
	// returns to an earlier value for another set, even after a loss of state.
	Revision string
	// Revoked lists the revoked sessions that have not ended.
	Revoked []string
}
