// Package metrics holds the Prometheus collectors. They live outside any one
// config, so counts survive a reload. Every label comes from config or from a
// fixed list, never from a request.
package metrics

import "github.com/prometheus/client_golang/prometheus"

var latency = []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}

// The collectors.
var (
	Decisions = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "stepgate_decisions_total",
		Help: "Requests decided by a gateway. The code is a refusal's, or the outcome: done, open or in_doubt.",
	}, []string{"server", "permission", "code", "mode"})

	Grants = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "stepgate_grants_total",
		Help: "Token requests. The code is granted, or the reason for the refusal.",
	}, []string{"code"})

	LedgerSeconds = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "stepgate_ledger_seconds", Buckets: latency,
		Help: "Time that a gateway waited for its ledger.",
	}, []string{"server", "operation"})

	OracleSeconds = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "stepgate_oracle_seconds", Buckets: latency,
		Help: "Time that a gateway waited for all the contexts of a step.",
	}, []string{"server"})

	FileLoadFailed = prometheus.NewGaugeVec(prometheus.GaugeOpts{
		Name: "stepgate_file_load_failed",
		Help: "1 while edited policy, registry or key files fail to load, so that older ones are in service.",
	}, []string{"party"})
)

// Gauges that are read from the gateways at each scrape.
var (
	FeedAge = prometheus.NewDesc("stepgate_feed_age_seconds",
		"Age of the issuer's last feed reply; +Inf before the first.", []string{"server", "issuer"}, nil)
	InDoubt = prometheus.NewDesc("stepgate_steps_in_doubt",
		"Positions whose outcome is unknown. Replicas of a resource server report the same number.", []string{"server", "issuer"}, nil)
	LedgerUp = prometheus.NewDesc("stepgate_ledger_up",
		"1 if the ledger answered this scrape.", []string{"server", "issuer"}, nil)
)

// All lists the collectors, for a registry.
func All() []prometheus.Collector {
	return []prometheus.Collector{Decisions, Grants, LedgerSeconds, OracleSeconds, FileLoadFailed}
}
