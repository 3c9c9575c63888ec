package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/store"
)

func (a *app) fsck() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "fsck DIR",
		Short: "Check the directory of a stopped node",
		Long: `Read every record and chunk in the directory of a stopped node, and check it
against its checksum. Nothing is changed. The exit status is 2 if there are problems.`,
		Example: `  elcache-cli fsck ~/.cache/elcache`,
		RunE: func(cmd *cobra.Command, args []string) error {
			a.started = true
			report, err := abandonable(cmd.Context(), func() (store.Report, error) { return store.Check(args[0]) })
			if err != nil {
				return err
			}
			result := struct {
				Records  int      `json:"records"`
				Chunks   int      `json:"chunks"`
				Bytes    int64    `json:"bytes"`
				Problems []string `json:"problems"`
			}{report.Records, report.Chunks, report.Bytes, append([]string{}, report.Problems...)}
			total := fmt.Sprintf("records: %d, chunks: %d, size: %s, problems: %d\n",
				report.Records, report.Chunks, readable(report.Bytes), len(report.Problems))
			if err := a.print(result, strings.Join(append(report.Problems, total), "\n")); err != nil {
				return err
			}
			if len(report.Problems) > 0 {
				return fmt.Errorf("%s has problems; a node drops what is damaged when it meets it", args[0])
			}
			return nil
		},
	})
}
