package main

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// A crowd is the clients of one case. It keeps its connections between rounds, so
// that no handshake is timed.
type crowd struct{ links []*link }

func (c *crowd) hangUp() {
	for _, k := range c.links {
		for _, conn := range k.conns {
			_ = conn.Close() // Every reply has been read.
		}
	}
	c.links = nil
}

// outcome is what became of a load.
type outcome struct {
	elapsed time.Duration
	// latencies are those of the accepted requests, in ascending order.
	latencies []time.Duration
	// failures holds the error of each client that gave up.
	failures []error
}

func (o outcome) err() error {
	if len(o.failures) > 0 {
		return fmt.Errorf("%d clients failed; the first: %w", len(o.failures), o.failures[0])
	}
	return nil
}

// arm gives each script a client, which connects and makes its first request
// ready. Fire releases them all at once, and waits for them.
func (c *crowd) arm(scripts []script) (fire func() outcome) {
	for len(c.links) < len(scripts) {
		c.links = append(c.links, &link{conns: map[site]*connection{}})
	}
	var armed, finished sync.WaitGroup
	start := make(chan struct{})
	latencies, errs := make([][]time.Duration, len(scripts)), make([]error, len(scripts))
	for i, s := range scripts {
		if s.left() == 0 {
			continue
		}
		armed.Add(1)
		finished.Go(func() {
			first, err := s.next()
			if err == nil {
				_, err = c.links[i].connect(first.to)
			}
			armed.Done()
			if <-start; err == nil {
				latencies[i], err = play(c.links[i], s, first)
			}
			errs[i] = err
		})
	}
	armed.Wait()
	return func() outcome {
		began := time.Now()
		close(start)
		finished.Wait()
		o := outcome{elapsed: time.Since(began), latencies: slices.Concat(latencies...)}
		slices.Sort(o.latencies)
		o.failures = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
		return o
	}
}

// play runs a script to its end, or to its first error.
func play(k *link, s script, req request) ([]time.Duration, error) {
	latencies := make([]time.Duration, 0, s.left())
	for {
		sent := time.Now()
		got, err := k.exchange(req)
		took := time.Since(sent)
		if err == nil {
			err = s.accept(got)
		}
		if err != nil {
			return latencies, err
		}
		if latencies = append(latencies, took); s.left() == 0 {
			return latencies, nil
		}
		if req, err = s.next(); err != nil {
			return latencies, err
		}
	}
}

// runOnce runs scripts that are not timed, on connections of their own.
func runOnce(scripts ...script) error {
	var c crowd
	defer c.hangUp()
	return c.arm(scripts)().err()
}

// share returns how many of n things fall to the i-th of some clients.
func share(n, clients, i int) int { return (n + clients - 1 - i) / clients }
