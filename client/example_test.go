package client_test

import (
	"fmt"
	"log"
	"net/http"
	"strings"

	"github.com/stepgate/stepgate/client"
)

func Example() {
	key, err := client.LoadKey("billing-app.key")
	if err != nil {
		log.Fatal(err)
	}
	api := &http.Client{Transport: &client.Transport{
		Issuer:   "https://auth.example.com",
		ClientID: "billing-app",
		Key:      key,
		Policy:   "monthly-charge",
		Object:   map[string]string{"account": "alice"},
	}}

	resp, err := api.Post("https://pay.example.com/accounts/alice/charges", "application/json", strings.NewReader(`{"amount": 10}`))
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	if refused := client.RefusalOf(resp); refused != nil {
		fmt.Println(refused.Code, refused.Detail)
		return
	}
	fmt.Println(resp.Status)
}
