// Package clientcmd holds the commands of a client: keygen, token, call and
// inspect. They keep a session in a file, so that a shell script can walk it.
package clientcmd

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"
)

// Commands returns new commands on each call, as a command has one parent.
func Commands() []*cobra.Command {
	commands := []*cobra.Command{keygenCommand(), tokenCommand(), callCommand(), inspectCommand()}
	for _, c := range commands {
		c.SilenceUsage = true
	}
	return commands
}

func jsonFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVar(into, "json", false, "print JSON")
}

func printJSON[T any](w io.Writer, v T) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(v)
}
