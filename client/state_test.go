package client

import (
	"net/url"
	"testing"
)

func TestTokensGoOnlyUnderAResourceServersURL(t *testing.T) {
	s := State{Servers: map[string]string{"shop": "https://shop.example", "pay": "https://api.example:8443/pay/"}}
	for raw, want := range map[string]bool{
		"https://shop.example":                      true,
		"https://SHOP.example:443/orders?x=1":       true,
		"https://api.example:8443/pay":              true,
		"https://api.example:8443/pay/charges":      true,
		"http://shop.example/orders":                false,
		"https://shop.example:444/orders":           false,
		"https://shop.example.other.example/":       false,
		"https://shop.example@other.example/":       false,
		"https://api.example/pay/charges":           false,
		"https://api.example:8443/payroll":          false,
		"https://api.example:8443/pay/../admin":     false,
		"https://api.example:8443/pay/%2e%2e/admin": false,
		"https://api.example:8443/admin/../pay/x":   false,
		"https://api.example:8443/pay%2Fcharges":    false,
	} {
		u, err := url.Parse(raw)
		if err != nil {
			t.Fatal(err)
		}
		if got := s.covers(u); got != want {
			t.Errorf("covers(%s) = %v", raw, got)
		}
	}
}
