// Walks a Stepgate session with oauth4webapi. Beyond standard OAuth, a client
// needs one thing: after each step, take the next token from X-OAuth-Token.
//
// Usage: node walk.js <issuer> <client id> <file with a P-256 key in PKCS#8>

import assert from "node:assert/strict";
import { createPrivateKey } from "node:crypto";
import { readFile } from "node:fs/promises";
import * as oauth from "oauth4webapi";

if (process.argv.length !== 5) {
  console.error("usage: node walk.js <issuer> <client id> <key file>");
  process.exit(2);
}
const [issuerUrl, clientId, keyFile] = process.argv.slice(2);
const issuer = new URL(issuerUrl);
const client = { client_id: clientId };

// The library insists on HTTPS, which a server on loopback can do without.
const loopback = ["localhost", "127.0.0.1", "[::1]"].includes(issuer.hostname);
const options = { [oauth.allowInsecureRequests]: loopback };

// The registered key says who the client is; the grant is bound to a fresh one.
const registeredKey = await crypto.subtle.importKey(
  "jwk",
  createPrivateKey(await readFile(keyFile)).export({ format: "jwk" }),
  { name: "ECDSA", namedCurve: "P-256" },
  false,
  ["sign"],
);
const authentication = oauth.PrivateKeyJwt(registeredKey);
const withProof = { ...options, DPoP: oauth.DPoP(client, await oauth.generateKeyPair("ES256")) };

const server = await oauth.processDiscoveryResponse(
  issuer,
  await oauth.discoveryRequest(issuer, { ...options, algorithm: "oauth2" }),
);
console.log("discovered", server.token_endpoint);

async function getGrant() {
  const details = [{ type: "stepgate", policy: "checkout", object: { account: "alice" } }];
  const parameters = { authorization_details: JSON.stringify(details) };
  const response = await oauth.clientCredentialsGrantRequest(server, client, authentication, parameters, withProof);
  return oauth.processClientCredentialsResponse(server, client, response);
}

async function introspect(token) {
  const response = await oauth.introspectionRequest(server, client, authentication, token, options);
  return oauth.processIntrospectionResponse(server, client, response);
}

const grant = await getGrant();
const { steps } = grant.authorization_details[0];
assert.equal(grant.token_type, "dpop");
assert.deepEqual(steps.map((step) => step.permission), ["quote", "charge", "receipt"]);
console.log("granted session", grant.session);

function call(token, method, path, json) {
  const headers = new Headers(json ? { "Content-Type": "application/json" } : {});
  const url = new URL(steps[0].url + path);
  return oauth.protectedResourceRequest(token, method, url, headers, JSON.stringify(json), withProof);
}

let token = grant.access_token;

async function step(method, path, json) {
  const response = await call(token, method, path, json);
  assert.equal(response.status, 200, await response.text());
  token = response.headers.get("X-OAuth-Token");
  const remaining = Number(response.headers.get("Stepgate-Remaining"));
  console.log(`${method} ${path}: ${remaining} left`);
  return remaining;
}

const skipped = await call(token, "POST", "/accounts/alice/charges", { amount: 10 });
assert.equal(skipped.status, 403);
assert.equal((await skipped.json()).code, "wrong_step");
console.log("a skipped step is refused");

assert.equal(await step("GET", "/accounts/alice/quote"), 2);

const status = await introspect(token);
assert.equal(status.active, true);
assert.equal(status.client_id, clientId);
console.log("the session is active");

assert.equal(await step("POST", "/accounts/alice/charges", { amount: 10 }), 1);
assert.equal(await step("GET", "/accounts/alice/receipt"), 0);
assert.equal(token, null);

// A second session is given up before its first step.
const { access_token: unwanted } = await getGrant();
assert.equal((await introspect(unwanted)).active, true);
await oauth.processRevocationResponse(await oauth.revocationRequest(server, client, authentication, unwanted, options));
assert.equal((await introspect(unwanted)).active, false);

// Gateways learn of it within two seconds. Asking to resume runs nothing.
const deadline = Date.now() + 30_000;
let refusal;
while (!refusal) {
  assert.ok(Date.now() < deadline, "the gateway still accepts the revoked session");
  await new Promise((resolve) => setTimeout(resolve, 100));
  await call(unwanted, "POST", "/.stepgate/resume").catch((error) => (refusal = error));
}
assert.ok(refusal instanceof oauth.WWWAuthenticateChallengeError, refusal);
assert.equal((await refusal.response.json()).code, "token_revoked");
console.log("a revoked session is refused");
