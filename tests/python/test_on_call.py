"""Ends incidents in Chromium: on gateways with a real Redis, and on an app with a nested router."""

import hashlib
import http.client
import signal
from base64 import b64encode
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

import redis_servers
import test_fleet
import test_status_page
from running import POLICIES, TOKEN, call, until
from test_following import engine

browser, page = test_status_page.browser, test_status_page.page
server, fleet = test_status_page.server, test_fleet.fleet

KEY = "sk-live-4f9a2c7e81b3d05x7Qp2"
KEY_ID = hashlib.sha256(f"key:{KEY}".encode()).hexdigest()[:16]
CALM = "No requests are being refused"
POLICY = """\
[clients]
trusted_proxies = ["127.0.0.1"]

# Agreed with sales.
[limits.each]
match = { path = "/limited" }
per = "api_key"
rate = "2/h"

[limits.slots]
concurrency = 4
"""


@dataclass
class Site:
    service: str
    admin: str
    policy: Path

    def send(self, path="/", key=None, address="198.51.100.1", **headers):
        headers["x-forwarded-for"] = address
        if key:
            headers["authorization"] = f"Bearer {key}"
        with closing(http.client.HTTPConnection(self.service, timeout=60)) as client:
            client.request("GET", path, None, headers)
            return client.getresponse().status

    def flood(self, *request):
        def send():
            with suppress(OSError, http.client.HTTPException):
                return self.send(*request)

        return test_status_page.flood(send, pause=0.01)

    def limit(self, name):
        return call(f"{self.admin}/limits/{name}")[1]


def site_of(gateway, admin=None):
    return Site(urlsplit(gateway.url).netloc, admin or gateway.admin, gateway.policy)


@pytest.fixture(params=["gateway", "nested"])
def site(request, start_with_admin):
    if request.param == "gateway":
        return site_of(*start_with_admin(POLICY))
    app = request.getfixturevalue("server")
    assert urlsplit(app.page).path == "/weir"
    app.policy_file.write_text(POLICY)
    until(lambda: "each" in call(f"{app.page}/limits")[1])
    return Site(app.service.netloc, app.page, app.policy_file)


def sign_in(page, admin):
    page.browser.get(admin)
    page.enter_token(TOKEN)
    page.expect("#limits-panel", "Limits")


def fill(page, selector, text):
    page.click(selector)
    page.find(selector).clear()
    page.find(selector).send_keys(text)


def press(page, label):
    """Rows are filled anew every second."""

    def found():
        buttons = page.all(f'button[aria-label*="{label}"]')
        shown = [it for it in buttons if it.is_displayed()]
        return shown and shown[0].click() is None

    page.until(found, f"a button for {label!r}")


def test_an_upstream_that_is_down_is_a_lasting_notice(page, start_with_admin, upstream):
    site = site_of(*start_with_admin(POLICY))
    sign_in(page, site.admin)
    assert site.send() == 200
    page.expect("#upstreams", f"{upstream.host} up")
    upstream.vanish()
    assert site.send() == 502
    page.expect("#headline", f"{upstream.host} is down")
    page.browser.refresh()
    page.expect("#headline", "is down")
    page.expect("#upstreams .rejected", "out")
    page.save("upstream-down")


def test_a_refused_policy_file_shows_until_it_is_mended(page, site):
    sign_in(page, site.admin)
    site.policy.write_text(POLICY.replace('"2/h"', '"2 an hour"'))
    page.expect("#headline", "The policy file was refused")
    page.expect("#detail", "limits.each.rate")
    page.save("policy-refused")
    site.policy.write_text(POLICY)
    page.expect("#headline", CALM)


def test_an_engine_under_pressure_is_shown_with_its_readings(
    page, start_with_admin, upstream
):
    engine(upstream, heap=97)
    _, admin = start_with_admin((POLICIES / "opensearch.toml").read_text())
    sign_in(page, admin)
    page.expect("#headline", "is under pressure")
    page.expect("#engines", "under pressure 97%")
    page.save("pressure")
    engine(upstream, heap=10)
    page.expect("#headline", CALM)
    page.expect("#engines", "fine 10%")


@pytest.mark.parametrize("shares", ["", 'fleet = true\nsecret = "sample"'])
def test_a_redis_that_is_away_shows_even_without_traffic(
    page, start_with_admin, tmp_path, shares
):
    redis = redis_servers.Single(tmp_path)
    try:
        store = f"[store]\n{redis.settings}\n{shares}\n"
        shared = POLICY.replace('"2/h"', '"2/h"\nshared = true')
        sign_in(page, start_with_admin(f"{shared}\n{store}")[1])
        page.expect("#headline", CALM)
        redis.kill()
        page.expect("#headline", "Redis")
        page.save("redis-away")
        if shares:
            page.click('[data-name="each"] .watch')
            page.expect("#failure", "nothing was changed")
        redis.recover()
        page.expect("#headline", CALM)
        page.until(lambda: not page.find("#failure").is_displayed(), "no old notice")
    finally:
        redis.stop()


def test_a_member_that_is_killed_is_missed_and_one_that_stops_is_not(page, fleet):
    a, b, c = fleet.gateways
    sign_in(page, a.admin)
    page.expect("#fleet-note", "3 instances")
    b.process.terminate()
    assert b.process.wait() == 0
    c.process.kill()
    page.expect("#headline", "1 instance vanished")
    until(lambda: fleet.view().get("lost"))
    assert [it["name"] for it in fleet.view()["lost"]] == ["c"]
    page.expect("#fleet-note", "1 lost")
    page.expect("#detail", "“c”")
    page.save("member-lost")
    page.click("#forget-lost")
    page.expect("#headline", CALM)


def test_a_flood_at_another_member_is_named_and_banned_everywhere(page, fleet):
    a, b, c = map(site_of, fleet.gateways)
    sign_in(page, a.admin)
    with b.flood("/limited", KEY, "203.0.113.7") as statuses:
        page.expect("#headline", "Refusing")
        page.expect("#detail", f"…7Qp2 ({KEY_ID})")
        page.expect("#detail", "“each”")
        page.save("fleet-flood")
        press(page, f"Ban the key …7Qp2 ({KEY_ID})")
        page.click("#confirm-ban")
        page.expect("#bans", KEY_ID)
        until(lambda: statuses[403])
    until(lambda: all(it.send(f"/?x-algolia-api-key={KEY}") == 403 for it in (a, b, c)))
    assert c.send(key="another", address="203.0.113.7") == 200

    until(lambda: KEY_ID in c.policy.read_text())
    redis = fleet.redis.servers[0]
    assert "OK" in redis.ask("CONFIG", "SET", "rdbcompression", "no") + redis.ask(
        "SAVE"
    )
    written = [redis.folder / "dump.rdb", c.policy, *(it.log for it in fleet.gateways)]
    assert not any(KEY[:-4].encode() in it.read_bytes() for it in written)
    newcomer = site_of(fleet.add("d", POLICY))
    until(lambda: newcomer.send(key=KEY) == 403)

    press(page, "Lift the ban")
    page.expect("#bans-note", "No one")
    until(lambda: all(it.send(key=KEY) == 200 for it in (a, b, c, newcomer)))


def test_what_is_wrong_at_another_member_is_in_the_headline(page, fleet):
    sign_in(page, fleet.gateways[0].admin)
    fleet.gateways[2].policy.write_text("limits = 3")
    page.expect("#headline", "The policy file was refused")
    page.expect("#detail", "Seen by “c”")


def test_the_most_refused_is_blamed_and_not_the_busiest(page, site):
    sign_in(page, site.admin)
    assert {site.send(address="198.51.100.9") for _ in range(60)} == {200}
    with site.flood("/", "busy", "198.51.100.9"):

        def is_blamed():
            site.send("/limited", KEY, "203.0.113.7")
            return "203.0.113.7" in page.find("#detail").text

        page.until(is_blamed, "the refused address")
        assert "198.51.100.9" not in page.find("#detail").text
        page.expect("#keys tr", f"…7Qp2 {KEY_ID}")
        page.expect("#clients tr", "203.0.113.7")
    assert KEY[:-4] not in page.browser.page_source


def test_a_pasted_key_and_a_typed_range_are_banned_by_keyboard(page, site):
    def ban(text, shown):
        fill(page, "#find", text + "\n")
        page.expect("#found", shown)
        ActionChains(page.browser).send_keys(Keys.ENTER).perform()
        page.expect("#ban-title", shown)
        keys = [Keys.ARROW_DOWN, Keys.TAB, Keys.TAB, Keys.ENTER]
        ActionChains(page.browser).send_keys(*keys).perform()
        page.expect("#bans", shown)

    sign_in(page, site.admin)
    ban(f"Authorization: Bearer {KEY}", KEY_ID)
    ban("203.0.113.0/24", "203.0.113.0/24")
    page.save("bans")
    bans = call(f"{site.admin}/bans")[1]["bans"]
    assert [3_000_000 < it["remaining_ms"] <= 3_600_000 for it in bans] == [True] * 2
    assert site.send(**{"x-api-key": KEY}) == site.send(address="203.0.113.9") == 403
    assert site.send(key="another", address="203.0.114.9") == 200
    urls = "return performance.getEntries().map((it) => it.name)"
    assert not any(KEY in url for url in page.browser.execute_script(urls))


def test_a_ban_outlasts_a_restart(start_with_admin):
    gateway, admin = start_with_admin(POLICY)
    assert call(f"{admin}/bans", "POST", {"key": KEY, "for": "1h"})[0] == 200
    gateway.process.kill()
    saved = gateway.policy.read_text()
    assert "# Agreed with sales." in saved and "7Qp2" not in saved
    restarted = site_of(*start_with_admin(saved))
    assert (restarted.send(key=KEY), restarted.send(key="another")) == (403, 200)


def test_a_holder_shows_its_user_and_request_as_text(page, site, upstream):
    user = "<img src=x onerror=hacked=1>"
    login = "Basic " + b64encode(f"{user}:hunter2".encode()).decode()
    sign_in(page, site.admin)
    page.click("#capture")
    page.expect("#log-note", "Capturing")
    assert site.send(authorization=login) == 200
    with closing(http.client.HTTPConnection(site.service, timeout=60)) as upload:
        headers = {"content-length": "900000", "authorization": login}
        upload.request("POST", "/books/_doc?q=private", b"{", headers)
        holders = '[data-name="slots"] .holders'
        page.expect(holders, "POST /books/_doc")
        assert user in page.find(holders).text
        assert "private" not in page.find(holders).text
        page.save("named-holder")
        page.click(f"{holders} button")
        page.click("#confirm-ban")
    for table in ("#keys", "#log", "#bans"):
        page.expect(table, user)
    assert page.all("img") == [] and "hunter2" not in page.browser.page_source
    other_password = "basic " + b64encode(f"{user}:other".encode()).decode()
    assert site.send(authorization=other_password) == 403


def test_a_limit_is_changed_added_and_removed(page, site):
    sign_in(page, site.admin)
    page.click('[data-name="each"] .edit')
    fill(page, "#field-rate", "5 an hour\n")
    page.expect("#mistake-rate", "Expected")
    page.save("mistake")
    assert site.policy.read_text() == POLICY
    fill(page, "#field-rate", "5/h\n")
    page.expect('[data-name="each"] .settings', "rate 5/h")
    assert site.policy.read_text() == POLICY.replace("2/h", "5/h")

    page.click("#add-limit")
    fill(page, "#field-name", "each")
    fill(page, "#field-rate", "0/s")
    page.click("#edit-watch")
    page.click("#save-limit")
    page.expect("#mistake-name", "already")
    fill(page, "#field-name", "closed\n")
    page.expect('[data-name="closed"] .settings', "rate 0/s")
    assert (site.send(), site.limit("each")["rate"]) == (429, "5/h")

    page.click('[data-name="closed"] .edit')
    page.click("#remove-limit")
    assert site.send() == 429
    page.click("#remove-limit")
    page.until(lambda: not page.all('[data-name="closed"]'), "the row to go")
    assert site.send() == 200


def test_a_change_made_meanwhile_at_another_member_is_kept(page, fleet):
    a, b, _ = map(site_of, fleet.gateways)
    sign_in(page, a.admin)
    page.click('[data-name="each"] .edit')
    fill(page, "#field-rate", "9/h")
    theirs = {**b.limit("each"), "rate": "7/h"}
    assert call(f"{b.admin}/limits/each", "PUT", theirs)[0] == 200
    page.click("#save-limit")
    page.expect("#edit-note", "Nothing was changed")
    page.save("conflict")
    fleet.until_all("limits/each", lambda it: it["rate"] == "7/h")
    page.click("#reload-limit")
    field = "#field-rate"
    page.until(lambda: page.find(field).get_property("value") == "7/h", "their rate")


def test_advice_is_tried_with_one_click_and_refuses_nothing(page, site):
    for key, count in [("one", 1), ("two", 2), ("three", 9)]:
        for _ in range(count):
            site.send("/limited", key)
    sign_in(page, site.admin)
    page.click('[data-name="slots"] .advise')
    page.expect("#advice", "Nothing has waited")
    page.click("#advice-dialog .close")
    page.click('[data-name="each"] .advise')
    page.expect("#advice", "hits 1 of 3 keys")
    page.save("advice")
    advised = site.limit("each/advice")["quotas"][0]["advised"]
    page.click("#try-advice")
    page.expect('[data-name="each-advice"] [aria-pressed="true"]', "Watch")
    assert site.limit("each-advice") == {**site.limit("each"), **advised, "watch": True}
    assert site.limit("each")["rate"] == "2/h"


def test_a_reset_says_what_it_did_and_where(page, fleet):
    a, b, _ = map(site_of, fleet.gateways)
    assert [b.send("/limited", KEY) for _ in range(3)] == [200, 200, 429]
    for site, words in [(a, "nothing to reset"), (b, "again on this instance")]:
        sign_in(page, site.admin)
        page.click("#key-form button")
        page.expect("#key-note", "Type the key")
        fill(page, "#key", f"Bearer {KEY}\n")
        page.expect("#key-note", "As of")
        page.click("#reset-key")
        page.expect("#key-note", words)
    assert b.send("/limited", KEY) == 200


def test_a_frozen_server_is_dated(page, start_with_admin):
    gateway, admin = start_with_admin(POLICY)
    sign_in(page, admin)
    gateway.process.send_signal(signal.SIGSTOP)
    page.expect("#detail", "The figures below are from")
    gateway.process.send_signal(signal.SIGCONT)
    page.expect("#headline", CALM)
    gateway.process.kill()
    page.click('[data-name="each"] .watch')
    page.expect("#failure", "the server did not answer")


def test_every_limit_is_offered_and_a_reload_keeps_the_view(page, start_with_admin):
    limit = '[limits.t{0}]\nmatch.path = "/{0}"\nper = "ip"\nrate = "9/s"\n'
    sign_in(page, start_with_admin("".join(map(limit.format, range(47))))[1])
    page.until(lambda: len(page.all("#key-limit option")) == 47, "all the limits")
    Select(page.find("#key-limit")).select_by_value("t9")
    Select(page.find("#span")).select_by_value("900")
    fill(page, "#filter", "t1")
    page.expect("#limits-note", "11 of 47")
    run = page.browser.execute_script
    run("scrollTo(0, 400)")
    page.until(lambda: run("return history.state?.scroll") == 400, "the scroll to end")
    page.browser.refresh()
    page.until(lambda: run("return scrollY") == 400, "the same place")
    chosen = [page.find(it) for it in ("#filter", "#span", "#key-limit")]
    assert [it.get_property("value") for it in chosen] == ["t1", "900", "t9"]


def test_an_incident_fits_a_phone(page, fleet):
    site = site_of(fleet.gateways[0])
    page.browser.set_window_size(390, 2600)
    fits = """return [document.body, ...document.querySelectorAll("dialog[open]")]
        .every((it) => it.scrollWidth <= Math.min(innerWidth, it.clientWidth + 1))"""
    within_reach = """const button = document.querySelector(arguments[0]);
        return button.getBoundingClientRect().right <= button.closest(".scroll").getBoundingClientRect().right"""
    sign_in(page, site.admin)
    with site.flood("/limited", KEY, "2001:db8:aaaa:bbbb::1"):
        page.expect("#fleet-keys", KEY_ID)
        page.save("phone")
        assert page.browser.execute_script(fits)
        assert page.browser.execute_script(within_reach, "#fleet-keys button")
        for button, shown in [(".edit", "#fields"), (".advise", "#advice")]:
            page.click(f'[data-name="each"] {button}')
            page.expect(shown, "rate")
            page.save(f"phone-{shown[1:]}")
            assert page.browser.execute_script(fits)
            ActionChains(page.browser).send_keys(Keys.ESCAPE).perform()
        fleet.redis.kill()
        page.expect("#keys", KEY_ID)
        page.save("phone-alone")
        assert page.browser.execute_script(within_reach, "#keys button")
