"""Drives the status page of the `admin` example in headless Chromium.

Build it first: cargo build --example admin --features admin
With WEIR_SCREENSHOTS set to a folder, the tests save what they see there.
"""

import http.client
import os
import shutil
import subprocess
import threading
from collections import Counter
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = Path(os.environ.get("WEIR_EXAMPLES", ROOT / "target/debug/examples"))
TOKEN = "open-sesame"
PATIENCE = 60
FLOODER = "203.0.113.7"
POLICY = """\
engine = "elasticsearch"

[clients]
trusted_proxies = ["127.0.0.1"]

# On trial.
[limits.search-per-client]
match = { action = "search" }
per = "ip"
rate = "60/min"
burst = 5
watch = true

[limits.ingest]
match = { action = "write" }
per = "index"
operations = "5000/s"

[memory]
limit = "256MiB"
"""


class Server:
    def __init__(self, process, policy_file):
        self.process = process
        self.policy_file = policy_file
        self.service = urlsplit(process.stdout.readline().split()[-1])
        self.page = process.stdout.readline().split()[-1]

    def send(self, client, path="/books/_search", body="{}"):
        connection = http.client.HTTPConnection(self.service.netloc, timeout=PATIENCE)
        headers = {"x-forwarded-for": client, "content-type": "application/json"}
        with closing(connection):
            connection.request("POST", path, body.encode(), headers)
            return connection.getresponse().status

    def flood(self):
        return flood(lambda: self.send(FLOODER), pause=0.005)


@contextmanager
def flood(send, pause):
    """Gives a running count of the statuses that `send` gets."""
    statuses, stop = Counter(), threading.Event()

    def run():
        while not stop.wait(pause):
            statuses[send()] += 1

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield statuses
    finally:
        stop.set()
        thread.join()


class Page:
    def __init__(self, browser):
        self.browser = browser

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def until(self, condition, what):
        ignored = [StaleElementReferenceException]
        wait = WebDriverWait(self.browser, PATIENCE, 0.1, ignored)
        wait.until(lambda _: condition(), f"waited in vain for {what}")

    def expect(self, selector, text):
        self.until(lambda: text in self.find(selector).text, f"{text!r} in {selector}")

    def click(self, selector):
        self.until(lambda: self.find(selector).is_displayed(), selector)
        self.find(selector).click()

    def enter_token(self, token):
        self.click("#token")
        self.find("#token").send_keys(token + "\n")

    def sign_in(self, server):
        self.browser.get(server.page)
        self.enter_token(TOKEN)
        self.expect("#limits-panel", "Limits")

    def save(self, name):
        if folder := os.environ.get("WEIR_SCREENSHOTS"):
            self.browser.save_screenshot(str(Path(folder) / f"{name}.png"))


def on_path(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    assert found, f"{names[0]} is not on PATH"
    return found


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = on_path("chromium", "chromium-browser")
    for flag in [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-dev-shm-usage",
        f"--user-data-dir={tmp_path_factory.mktemp('profile')}",
    ]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    service = webdriver.ChromeService(on_path("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.fixture
def page(browser):
    browser.set_window_size(1280, 1000)
    yield Page(browser)
    browser.get("about:blank")
    # Failed requests are part of the tests. Exceptions and breaches of the CSP are not.
    assert [it for it in browser.get_log("browser") if it["source"] != "network"] == []


@pytest.fixture
def server(request, tmp_path):
    policy_file = tmp_path / "policy.toml"
    policy_file.write_text(getattr(request, "param", POLICY))
    command = [EXAMPLES / "admin", policy_file, "127.0.0.1:0", "127.0.0.1:0"]
    environment = {**os.environ, "WEIR_ADMIN_TOKEN": TOKEN}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield Server(process, policy_file)
        finally:
            process.kill()


def test_only_the_right_token_signs_in(page, server):
    page.browser.get(server.page)
    page.enter_token("a guess")
    page.expect("#sign-in-error", "wrong")
    assert not page.find("#dashboard").is_displayed()
    page.save("wrong-token")

    page.enter_token(TOKEN)
    page.expect("#headline", "No requests are being refused")
    page.expect("#clients-note", "No requests")
    page.save("empty")
    fetched = "return performance.getEntries().map((entry) => entry.name)"
    urls = [it for it in page.browser.execute_script(fetched) if "://" in it]
    assert urls
    assert all(it.startswith(server.page) and TOKEN not in it for it in urls)

    page.browser.refresh()
    page.click("#sign-out")
    assert page.browser.execute_script("return sessionStorage.length") == 0


def test_a_flood_is_seen_and_then_refused(page, server):
    limit = '[data-name="search-per-client"]'
    page.sign_in(server)
    assert server.send("198.51.100.2") == 200
    with server.flood() as statuses:
        page.expect("#headline", "would be refused")
        page.expect("#clients tr", FLOODER)
        page.expect("#detail", "search-per-client")
        assert statuses[429] == 0

        page.click(f"{limit} .enforce")
        page.until(lambda: statuses[429] > 0, "a 429")
        page.expect("#headline", "Refusing")
        page.expect(f"{limit} .gauges", "rate_limited")
        page.until(lambda: page.all("#clients .rejected"), "a refused client")
        assert page.find(f"{limit} .enforce").get_attribute("aria-pressed") == "true"
        assert server.send("198.51.100.3") == 200
        page.save("flood")

    saved = server.policy_file.read_text()
    assert "# On trial." in saved
    assert "watch = true" not in saved


def test_a_layer_from_code_can_be_switched(page, server):
    page.sign_in(server)
    page.click('[data-name="workers"] .watch')
    page.expect('[data-name="workers"] [aria-pressed="true"]', "Watch")


def test_a_change_that_fails_says_so(page, server):
    page.sign_in(server)
    server.policy_file.unlink()
    page.click('[data-name="ingest"] .watch')
    page.expect("#failure", "cannot read the file")
    page.expect('[data-name="ingest"] [aria-pressed="true"]', "Enforce")


def test_the_block_needs_a_confirmation(page, server):
    page.sign_in(server)
    page.click("#block")
    page.save("confirmation")
    page.click("#cancel-block")
    assert server.send(FLOODER) == 200

    page.click("#block")
    page.click("#confirm-block")
    page.expect("#headline", "All traffic is blocked")

    def is_refused():
        # The block gives a connection half a second, which a busy machine can miss.
        try:
            return server.send(FLOODER) == 503
        except ConnectionError:
            return False

    page.until(is_refused, "a 503")
    page.expect("#limits", "blocked")
    page.save("blocked")

    page.click("#block")
    page.expect("#block", "Block all traffic")
    assert server.send("198.51.100.2") == 200


def test_client_text_stays_text(page, server):
    markup = "<img src=x onerror=window.hacked=1></td><script>window.hacked=1</script>"
    page.sign_in(server)
    page.click("#capture")
    page.expect("#log-note", "Capturing")
    server.send(FLOODER, "/books/_search?q=%3Cb%3E&api_key=k3y", markup + "\u202e")
    page.expect("#log", markup + "\\u{202e}")
    page.expect("#log", "api_key=<hidden>")
    assert page.all("#log td *") == []
    assert page.browser.execute_script("return window.hacked") is None
    page.browser.execute_script("scrollTo(0, document.body.scrollHeight)")
    page.save("log")


def test_a_server_that_is_gone_is_plain_to_see(page, server):
    page.sign_in(server)
    server.process.kill()
    page.expect("#headline", "does not answer")
    assert "stale" in page.find("#dashboard").get_attribute("class")
    page.save("gone")


def test_a_narrow_window_needs_no_sideways_scrolling(page, server):
    page.browser.set_window_size(400, 1500)
    page.sign_in(server)
    server.send("2001:db8:aaaa:bbbb::1")
    page.expect("#clients", "2001:db8:aaaa:bbbb::/64")
    assert page.browser.execute_script("return document.body.scrollWidth <= innerWidth")
    page.save("narrow")


@pytest.mark.parametrize("server", ["connections.max = 0"], indirect=True)
def test_refused_connections_are_not_shown_as_calm(page, server):
    def knock_and_look():
        with suppress(ConnectionError):
            server.send(FLOODER)
        return "connections a second" in page.find("#headline").text

    page.sign_in(server)
    page.until(knock_and_look, "refused connections in the headline")


MANY = POLICY + "".join(
    f'[limits.tenant-{n}]\nmatch = {{ index = "t{n}" }}\nrate = "0/s"\n'
    for n in range(10_000)
)


@pytest.mark.parametrize("server", [MANY], indirect=True, ids=["many"])
def test_the_limit_in_trouble_stands_out_among_thousands(page, server):
    page.sign_in(server)
    assert server.send(FLOODER, "/t9876/_search") == 429
    page.expect("#limits", "tenant-9876")
    page.expect("#limits-note", "30 of 10,003")
    page.save("many")

    page.find("#filter").send_keys("t-4321")
    page.expect("#limits-note", "1 of 10,003")
    page.expect("#limits", "tenant-4321")


@pytest.mark.parametrize(
    "server", ['[limits.slots]\nconcurrency = 4\nper = "ip"\n'], indirect=True
)
def test_it_shows_who_holds_the_slots(page, server):
    page.sign_in(server)
    upload = http.client.HTTPConnection(server.service.netloc, timeout=PATIENCE)
    with closing(upload):
        upload.request("POST", "/", b"{", {"content-length": "900000"})
        page.expect('[data-name="slots"] .holders', "127.0.0.1")
        page.save("holders")
    holders = page.find('[data-name="slots"] .holders')
    page.until(lambda: not holders.is_displayed(), "the slot to come free")


KEYED = """\
[clients]
trusted_proxies = ["127.0.0.1"]

[limits.plan]
per = "ip"
rate = "2/h"
"""


@pytest.mark.parametrize("server", [KEYED], indirect=True)
def test_one_key_is_looked_up_and_reset(page, server):
    assert [server.send(FLOODER) for _ in range(3)] == [200, 200, 429]
    page.sign_in(server)
    page.click("#key")
    page.find("#key").send_keys("nobody\n")
    page.expect("#key-note", "expected an IP address")
    assert not page.find("#reset-key").is_displayed()

    page.find("#key").clear()
    page.find("#key").send_keys(FLOODER + "\n")
    page.expect("#balances", "requests: 2 per hour 0 0 in ")
    page.save("key")
    page.click("#reset-key")
    page.expect("#balances", "requests: 2 per hour 2 0 now")
    assert server.send(FLOODER) == 200
    urls = "return performance.getEntries().map((it) => it.name)"
    assert not any(FLOODER in url for url in page.browser.execute_script(urls))
