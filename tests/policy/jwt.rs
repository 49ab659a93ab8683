//! Claims of verified tokens as keys and plans. Needs openssl.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use base64::{Engine, engine::general_purpose::STANDARD};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use tower_weir::policy::{Limit, Policy, PolicyLayer};

use crate::harness::{App, OK, layer, policy};

const TENANTS: &str = "limits.tenant = { per = 'jwt:sub', rate = '2/h' }";
const OVER: &str = "tenant rate_limited";

fn sign(algorithm: Algorithm, key: &EncodingKey, claims: &Value) -> String {
    jsonwebtoken::encode(&Header::new(algorithm), claims, key).unwrap()
}

fn token(secret: &str, claims: Value) -> String {
    let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
    sign(Algorithm::HS256, &key, &claims)
}

fn with(token: &str) -> String {
    format!("GET / x-api-key={token}")
}

fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Whether the token gives a key.
async fn counts(app: &App, token: &str) -> bool {
    let before = app.stats("tenant").keyless;
    app.send(&*with(token)).await;
    app.stats("tenant").keyless == before
}

fn openssl(arguments: &str, input: &str) -> String {
    let mut command = Command::new("openssl");
    command.args(arguments.split(' ')).stdin(Stdio::piped());
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "openssl {arguments}");
    String::from_utf8(output.stdout).unwrap()
}

fn der(pem: &str) -> Vec<u8> {
    let text = String::from_iter(pem.lines().filter(|line| !line.starts_with('-')));
    STANDARD.decode(text).unwrap()
}

/// The private key, and the public one.
fn pair(kind: &str) -> (String, String) {
    let private = openssl(&format!("genpkey -algorithm {kind}"), "");
    let public = openssl("pkey -pubout", &private);
    (private, public)
}

#[tokio::test]
async fn only_a_good_token_gives_a_key_and_no_other_spends_its_allowance() {
    let app = App::new(&format!("clients.jwt.secret = ['old', 'new']\n{TENANTS}"));
    let good = token("new", json!({"sub": "a"}));
    let (header, claims) = good.rsplit_once('.').unwrap().0.split_once('.').unwrap();
    let of_other = token("new", json!({"sub": "b"}));
    for bad in [
        token("wrong", json!({"sub": "a"})),
        token("new", json!({"sub": "a", "exp": now() - 1.0})),
        token("new", json!({"sub": "a", "exp": "never"})),
        token("new", json!({"sub": "a", "nbf": now() + 600.0})),
        token("new", json!({"sub": ["a"]})),
        token("new", json!({"sub": ""})),
        token("new", json!({"sub": "a", "more": "x".repeat(20_000)})),
        format!("{header}.{claims}."),
        format!("{header}.{claims}.{}", of_other.rsplit_once('.').unwrap().1),
        // {"alg":"none"}
        format!("eyJhbGciOiJub25lIn0.{claims}."),
        "..".into(),
        "a".into(),
    ] {
        assert!(
            !counts(&app, &bad).await && !counts(&app, &bad).await,
            "{bad}"
        );
    }
    let another = token("old", json!({"sub": "a", "exp": null, "aud": "anyone"}));
    let steps = [(&good, OK), (&another, OK), (&good, OVER), (&of_other, OK)];
    for (token, verdict) in steps {
        app.expect(&[(&with(token), verdict)]).await;
    }
    assert_eq!(
        app.handle.balances("tenant", &["b"]).await.unwrap()[0].remaining,
        1
    );
}

#[tokio::test]
async fn a_token_that_is_remembered_still_expires() {
    let app = App::new(&format!("clients.jwt.secret = 's'\n{TENANTS}"));
    let end = now() + 2.0;
    let brief = token("s", json!({"sub": "a", "exp": end}));
    assert!(counts(&app, &brief).await || now() >= end);
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert!(!counts(&app, &brief).await);
}

#[tokio::test]
async fn the_algorithm_follows_from_the_key() {
    type Read = fn(&str) -> EncodingKey;
    let rsa: Read = |pem| EncodingKey::from_rsa_der(&der(&openssl("rsa -traditional", pem)));
    let ec: Read = |pem| EncodingKey::from_ec_der(&der(pem));
    let ed: Read = |pem| EncodingKey::from_ed_der(&der(pem));
    let kinds: [(_, _, Read); 4] = [
        ("RSA", Algorithm::RS256, rsa),
        ("EC -pkeyopt ec_paramgen_curve:P-256", Algorithm::ES256, ec),
        ("EC -pkeyopt ec_paramgen_curve:P-384", Algorithm::ES384, ec),
        ("ED25519", Algorithm::EdDSA, ed),
    ];
    let pairs = kinds.map(|(kind, ..)| pair(kind));
    let app_of = |pem: &str| {
        App::new(&format!(
            "clients.jwt.public_key = \'\'\'\n{pem}\'\'\'\n{TENANTS}"
        ))
    };
    let all = app_of(
        &pairs
            .iter()
            .map(|it| it.1.replace('\n', "\r\n  "))
            .collect::<String>(),
    );
    for (at, ((_, algorithm, read), (private, public))) in kinds.iter().zip(&pairs).enumerate() {
        let good = sign(*algorithm, &read(private), &json!({"sub": "a"}));
        assert!(counts(&all, &good).await, "{algorithm:?}");
        assert!(counts(&app_of(&public.replace('\n', " ")), &good).await);
        if *algorithm == Algorithm::RS256 {
            assert!(counts(&app_of(&openssl("rsa -RSAPublicKey_out", private)), &good).await);
        }
        for (other, (_, public)) in pairs.iter().enumerate() {
            assert_eq!(counts(&app_of(public), &good).await, other == at);
        }
        for text in [public, public.trim()] {
            assert!(!counts(&app_of(public), &token(text, json!({"sub": "a"}))).await);
        }
    }
}

#[test]
fn a_key_in_the_wrong_place_is_named_and_not_shown() {
    let (private, public) = pair("ED25519");
    let unknown_curve = pair("EC -pkeyopt ec_paramgen_curve:P-521").1;
    for (key, text) in [
        ("secret", &*public),
        ("public_key", &private),
        ("public_key", &unknown_curve),
        ("public_key", "hunter2"),
        ("public_key", &public.replace("PUBLIC", "RSA PUBLIC")),
        ("public_key", &public[..public.len() / 2]),
    ] {
        let read = policy(&format!("clients.jwt.{key} = \'\'\'{text}\'\'\'"));
        let shown = format!("{read:?}");
        let error = PolicyLayer::new(read).unwrap_err();
        assert_eq!(error.key(), Some(&*format!("clients.jwt.{key}")));
        assert!(!shown.contains("PRIVATE") && !shown.contains("hunter2"));
    }
    assert!(Policy::from_toml("[clients.jwt]").is_err());
}

#[tokio::test]
async fn an_audience_and_an_issuer_can_be_required() {
    let settings = "clients.jwt = { secret = 's', audience = 'search', issuer = ['us', 'them'] }";
    let app = App::new(&format!("{settings}\n{TENANTS}"));
    for (claims, is_good) in [
        (
            json!({"sub": "a", "aud": ["mail", "search"], "iss": "us"}),
            true,
        ),
        (json!({"sub": "a", "aud": "mail", "iss": "us"}), false),
        (json!({"sub": "a", "aud": "search"}), false),
        (json!({"sub": "a", "iss": "us"}), false),
    ] {
        assert_eq!(counts(&app, &token("s", claims)).await, is_good);
    }
}

#[tokio::test]
async fn a_claim_chooses_the_plan_or_the_limit() {
    let app = App::new(
        r#"
        clients.jwt.secret = "s"
        [limits.tenant]
        per = "jwt:org.id"
        rate = "1/calendar month"
        plans.pro = { match.jwt.plan = "pro", rate = "3/calendar month" }
        [limits.trial]
        match.jwt = { "https://example.com/roles" = "trial*" }
        rate = "0/s"
        "#,
    );
    let on = |secret, plan| with(&token(secret, json!({"org": {"id": 7}, "plan": plan})));
    let (free, pro, forged) = (on("s", "free"), on("s", "pro"), on("guess", "pro"));
    app.expect(&[(&forged, OK), (&forged, OVER), (&free, OK), (&free, OVER)])
        .await;
    app.expect(&[(&pro, OK), (&pro, OK), (&pro, OVER), (&free, OVER)])
        .await;
    assert_eq!(
        app.handle.usage("tenant", &["7"]).await.unwrap()[0].current,
        3
    );
    let trial = token(
        "s",
        json!({"org": {"id": 8}, "https://example.com/roles": ["x", "trial-2"]}),
    );
    app.expect(&[(&with(&trial), "trial")]).await;
}

#[tokio::test]
async fn forged_tokens_use_up_their_address_and_are_then_not_verified() {
    let address = "limits.address = { per = 'ip', rate = '5/h' }";
    let app = App::new(&format!("clients.jwt.secret = 's'\n{TENANTS}\n{address}"));
    let mut verdicts = Vec::new();
    for n in 0..50 {
        let forged = token("guess", json!({"sub": n}));
        verdicts.push(app.send(&*with(&forged)).await.verdict);
    }
    assert_eq!(verdicts[..5], [OK, OK, OVER, OVER, OVER]);
    assert!(verdicts[5..].iter().all(|it| it == "address rate_limited"));
    assert_eq!(app.stats("tenant").keyless, 5);

    // A token that is known costs no work, so its refusals cost the address nothing.
    let good = with(&token("s", json!({"sub": "a"}))) + " ip=192.0.2.9";
    for verdict in [OK, OK, OVER, OVER, OVER, OVER, OVER] {
        app.expect(&[(&good, verdict)]).await;
    }
    assert_eq!(
        app.handle
            .balances("address", &["192.0.2.9"])
            .await
            .unwrap()[0]
            .remaining,
        3
    );
}

#[test]
fn secrets_are_masked_and_come_back() {
    let toml = "clients.jwt.secret = ['hunter2', 'hunter3']";
    let handle = layer(toml).handle();
    let shown = serde_json::to_string(&*handle.policy()).unwrap();
    assert!(!shown.contains("hunter"));
    assert!(PolicyLayer::new(Policy::from_json(&shown).unwrap()).is_err());
    handle
        .set_policy(Policy::from_json(&shown).unwrap())
        .unwrap();
    let built = Policy::builder()
        .jwt_secret("hunter2")
        .jwt_secret("hunter3");
    assert_eq!(*handle.policy(), built.build().unwrap());
}

#[tokio::test]
async fn a_secret_in_a_file_is_read_again_at_a_reload() {
    let folder = tempfile::tempdir().unwrap();
    let [secret, file] = ["secret", "policy.toml"].map(|name| folder.path().join(name));
    std::fs::write(
        &file,
        format!("clients.jwt.secret.file = {secret:?}\n{TENANTS}"),
    )
    .unwrap();
    let error = PolicyLayer::from_file(&file).unwrap_err();
    assert_eq!(error.key(), Some("clients.jwt.secret"));

    std::fs::write(&secret, "old\n").unwrap();
    let app = App::of(PolicyLayer::from_file(&file).unwrap());
    let [old, new] = ["old", "new"].map(|secret| token(secret, json!({"sub": "a"})));
    assert_eq!(
        [counts(&app, &old).await, counts(&app, &new).await],
        [true, false]
    );
    std::fs::write(&secret, "new\n").unwrap();
    app.handle.reload().unwrap();
    assert_eq!(
        [counts(&app, &old).await, counts(&app, &new).await],
        [false, true]
    );
}

#[test]
fn the_builder_says_what_a_file_does() {
    let (_, public) = pair("ED25519");
    let trial = Limit::builder().jwt("plan", "trial*").concurrency(1);
    let built = Policy::builder()
        .jwt_public_key(&public)
        .jwt_audience("search")
        .jwt_issuer("us")
        .limit("trial", trial.build().unwrap());
    let written = format!(
        "clients.jwt = {{ public_key = {public:?}, audience = 'search', issuer = 'us' }}
        limits.trial = {{ match.jwt.plan = 'trial*', concurrency = 1 }}"
    );
    assert_eq!(built.build().unwrap(), policy(&written));
}
