//go:build promtool

// Package deploy tests the alert rules with Prometheus's promtool.
package deploy

import (
	"os/exec"
	"testing"
)

func TestEachAlertFiresOnItsFaultAndNoneOnAHealthyGateway(t *testing.T) {
	if output, err := exec.Command("promtool", "test", "rules", "testdata/alerts.yaml").CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
}
