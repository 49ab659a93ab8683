"""TLS towards clients and upstreams, with certificates that are made here."""

import json
import shutil
import signal
import ssl
import subprocess

import httpx
import pytest

from running import POLICIES, error_of, run
from stand_in import PATIENCE


class Authority:
    def __init__(self, folder):
        self.folder = folder
        self.cert, self.key = self.make(folder.name)

    def make(self, name, *options):
        cert, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        command = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        files = ["-subj", f"/CN={name}", "-out", cert, "-keyout", key]
        subprocess.run(
            [*command.split(), *files, *options], check=True, capture_output=True
        )
        return cert, key

    def issue(self, names="IP:127.0.0.1"):
        extensions = [
            "-addext",
            f"subjectAltName={names}",
            "-addext",
            "basicConstraints=CA:FALSE",
        ]
        return self.make("server", "-CA", self.cert, "-CAkey", self.key, *extensions)

    def client(self, **options):
        context = ssl.create_default_context(cafile=self.cert)
        return httpx.Client(verify=context, timeout=PATIENCE, **options)


@pytest.fixture
def ours(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"))


@pytest.fixture
def theirs(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("theirs"))


@pytest.fixture
def https_upstream(new_upstream):
    def make(files, host="127.0.0.1"):
        upstream = new_upstream(up=False)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*files)
        upstream.socket = context.wrap_socket(upstream.socket, server_side=True)
        upstream.url = f"https://{upstream.host}".replace("127.0.0.1", host)
        upstream.start()
        return upstream

    return make


def serving(files):
    return ["--tls-cert", files[0], "--tls-key", files[1]]


@pytest.mark.parametrize("http2", [False, True])
def test_tls_both_ways(start_gateway, https_upstream, ours, theirs, http2):
    upstream = https_upstream(theirs.issue("DNS:localhost"), "localhost")
    flags = [*serving(ours.issue()), "--upstream-ca", theirs.cert]
    policy = 'limits.l = { per = "ip", rate = "2/day" }'
    gateway = start_gateway(upstream, policy=policy, flags=flags)
    body = bytes(range(256)) * 4096
    with ours.client(http2=http2) as client:
        responses = [client.put(gateway.url, content=body) for _ in range(2)]
        assert [response.content for response in responses] == [body, body]
        assert responses[0].http_version == ("HTTP/2" if http2 else "HTTP/1.1")
        assert client.get(gateway.url).status_code == 429
    assert upstream.seen[0].headers["x-forwarded-proto"] == "https"
    assert len(upstream.accepted) == 1


@pytest.mark.parametrize("fault", ["issuer", "name", "no CA file"])
@pytest.mark.parametrize("node_policy", [None, "limits.l.concurrency = 1"])
def test_a_certificate_that_does_not_verify_is_a_502(
    start_gateway, https_upstream, ours, theirs, monkeypatch, fault, node_policy
):
    monkeypatch.setenv("SSL_CERT_FILE", str(ours.cert))
    files = ours.issue("DNS:other.test") if fault == "name" else theirs.issue()
    upstream = https_upstream(files)
    flags = [] if fault == "no CA file" else ["--upstream-ca", ours.cert]
    gateway = start_gateway(upstream, node_policy=node_policy, flags=flags)
    for _ in range(2):
        response = gateway.request("PUT", "/", b"private")
        assert error_of(response) == (502, "bad_gateway")
        assert "certificate" in json.loads(response.body)["error"]["message"]
    assert gateway.log.read_text().count("certificate does not verify") == 1
    assert not upstream.seen


def test_with_no_ca_file_the_systems_certificates_count(
    start_gateway, https_upstream, theirs, monkeypatch
):
    monkeypatch.setenv("SSL_CERT_FILE", str(theirs.cert))
    assert start_gateway(https_upstream(theirs.issue())).request().status == 200


def test_an_early_answer_arrives_over_tls(start_gateway, https_upstream, theirs):
    def refuse(exchange):
        exchange.reply(status=401)
        exchange.close_connection = True

    upstream = https_upstream(theirs.issue())
    upstream.answer = refuse
    gateway = start_gateway(upstream, flags=["--upstream-ca", theirs.cert])
    assert gateway.statuses(3, "PUT", "/", b"x" * (16 << 20)) == [401] * 3


def test_sighup_takes_new_certificates_unless_they_are_broken(
    start_gateway, https_upstream, ours, theirs, tmp_path
):
    files, authorities = ours.issue(), shutil.copy(ours.cert, tmp_path)
    renewed = theirs.issue()
    flags = [*serving(files), "--upstream-ca", authorities]
    gateway = start_gateway(https_upstream(renewed), flags=flags)
    with ours.client() as client:
        assert client.get(gateway.url).status_code == 502
    for copies, failures in [
        (zip([*renewed, theirs.cert], [*files, authorities]), 0),
        ([(ours.key, files[1])], 1),
    ]:
        for source, target in copies:
            shutil.copy(source, target)
        gateway.process.send_signal(signal.SIGHUP)
        gateway.logs(f"reloaded on SIGHUP failures={failures}")
        with theirs.client() as client:
            assert client.get(gateway.url).status_code == 200


@pytest.mark.parametrize("sent", [b"", b"\x16\x03\x01", b"GET / HTTP/1.1\r\n\r\n"])
def test_a_client_that_finishes_no_handshake_is_dropped(
    start_gateway, upstream, ours, sent
):
    flags = [*serving(ours.issue()), "--header-timeout", "200ms"]
    with start_gateway(upstream, flags=flags).connect(sent) as connection:
        assert b"HTTP" not in connection.makefile("rb").read()


def test_check_names_a_file_that_is_wrong(ours, theirs):
    cert, key = ours.issue()
    for flags, complaint in [
        (serving([key, key]), f"--tls-cert {key}: expected certificates"),
        (serving([cert, cert]), f"--tls-key {cert}: expected a private key"),
        (serving([cert, theirs.key]), "cannot be used with --tls-cert"),
        (["--upstream-ca", "absent.pem"], "--upstream-ca absent.pem: No such file"),
    ]:
        result = run("--check", "--policy", POLICIES / "nodes.toml", *flags)
        assert result.returncode == 1 and complaint in result.stderr
