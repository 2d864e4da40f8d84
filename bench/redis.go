package main

import (
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// redisOptions follow a Redis ledger's URL in a Caddyfile.
var redisOptions = map[ledgerKind]string{onDurableRedis: " {\ndurable\n}", onCluster: " {\nmode cluster\n}"}

// startRedis runs a Redis that keeps nothing on disk, unless it is durable.
func (l *lab) startRedis(kind ledgerKind) (*process, error) {
	p := l.newProcess("redis")
	args := []string{"--bind", "127.0.0.1", "--port", portOf(p.address), "--save", ""}
	switch kind {
	case onDurableRedis:
		// A rewrite would run in a child, whose CPU is not counted.
		args = append(args, "--appendonly", "yes", "--appendfsync", "always", "--appenddirname", p.name, "--auto-aof-rewrite-percentage", "0")
	case onCluster:
		args = append(args, "--cluster-enabled", "yes", "--cluster-config-file", p.name+".nodes",
			"--cluster-port", portOf(l.newAddress()), "--cluster-announce-ip", "127.0.0.1")
	}
	err := l.launch(p, p.logged("Ready to accept connections"), l.bin.redis, args...)
	if err == nil && kind == onCluster {
		err = l.takeAllSlots(p)
	}
	return p, err
}

func (l *lab) takeAllSlots(p *process) error {
	client := redis.NewClient(&redis.Options{Addr: p.address})
	defer client.Close()
	if err := client.ClusterAddSlotsRange(l.ctx, 0, 16383).Err(); err != nil {
		return err
	}
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if info, err := client.ClusterInfo(l.ctx).Result(); err != nil || strings.Contains(info, "cluster_state:ok") {
			return err
		}
	}
	return errors.New("the Redis Cluster did not form")
}
