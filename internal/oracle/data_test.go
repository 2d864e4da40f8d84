package oracle

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func TestYAMLAndJSONGiveTheSameData(t *testing.T) {
	const (
		asYAML = "{big: 9007199254740993, t: -1.5, id: 007, country: no, ok: True, quoted: '7', day: 2030-01-02, 1: [~, false]}"
		asJSON = "\ufeff" + `{"big": 9007199254740993, "t": -1.5, "id": "007", "country": "no", "ok": true, "quoted": "7", "day": "2030-01-02", "1": [null, false]}`
	)
	want := map[string]any{"big": int64(9007199254740993), "t": -1.5, "id": "007", "country": "no", "ok": true, "quoted": "7", "day": "2030-01-02", "1": []any{nil, false}}
	check := func(got any, err error) {
		t.Helper()
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %#v, %v", got, err)
		}
	}
	check(DecodeFile("a.yaml", []byte(asYAML)))
	check(DecodeFile("a.json", []byte(asJSON)))
	check(DecodeJSON([]byte(asJSON)))
}

func TestAmbiguousFileIsAnError(t *testing.T) {
	for text, cause := range map[string]string{
		"# nothing yet":     "holds 0",
		"a: 1\n---\na: 2":   "holds 2",
		"a: 1\na: 2":        "a.yaml:2: duplicate key",
		"owner: “away”":     "typographic quotes",
		`{"a": 1, "a": 2} `: "duplicate key",
	} {
		if _, err := DecodeFile("a.yaml", []byte(text)); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%q: got %v, want %s", text, err, cause)
		}
	}
}
