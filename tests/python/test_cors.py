"""`--cors-origin`. A real browser is in `test_typesense.py`."""

import pytest

SHOP = "https://shop.test"
GRANT = "access-control-allow-origin"
PREFLIGHT = {
    "origin": SHOP,
    "access-control-request-method": "POST",
    "access-control-request-headers": "authorization,content-type",
}
PER_KEY = 'limits.l = { per = "api_key", rate = "3/min" }'


def test_preflights_cost_nothing_and_a_refusal_is_readable(start_gateway, upstream):
    flags = [
        "--cors-origin",
        "http://other.test",
        "--cors-origin",
        "HTTPS://Shop.test:443/",
    ]
    gateway = start_gateway(upstream, policy=PER_KEY, flags=flags)
    for _ in range(5):
        response = gateway.request("OPTIONS", "/search", None, PREFLIGHT)
        assert (response.status, response.headers[GRANT]) == (204, SHOP)
        assert response.headers["access-control-allow-methods"] == "POST"
        assert "authorization" in response.headers["access-control-allow-headers"]
    assert not upstream.seen
    responses = [gateway.request(headers={"origin": SHOP}) for _ in range(4)]
    assert [response.status for response in responses] == [200, 200, 200, 429]
    assert responses[-1].headers[GRANT] == SHOP
    assert "retry-after" in responses[-1].headers["access-control-expose-headers"]


def test_an_options_request_that_is_no_preflight_is_limited_and_passed_on(
    start_gateway, upstream
):
    gateway = start_gateway(upstream, policy=PER_KEY, flags=["--cors-origin", SHOP])
    assert gateway.statuses(4, "OPTIONS", "/", None, {"origin": SHOP}) == [200] * 3 + [
        429
    ]
    assert len(upstream.seen) == 3


@pytest.mark.parametrize(
    ("flags", "origin", "grants"),
    [
        (["--cors-origin", SHOP], SHOP, [SHOP]),
        (["--cors-origin", SHOP], "https://other.test", None),
        (["--cors-origin", "*", "--cors-origin", SHOP], SHOP, ["*"]),
        ([], SHOP, ["*"]),
    ],
)
def test_the_flag_replaces_the_upstreams_own_grant(
    start_gateway, upstream, flags, origin, grants
):
    own = [(GRANT, "*"), ("access-control-expose-headers", "x-own"), ("vary", "accept")]
    upstream.answer = lambda exchange: exchange.reply(headers=own)
    headers = (
        start_gateway(upstream, flags=flags).request(headers={"origin": origin}).headers
    )
    assert headers.get_all(GRANT) == grants
    assert len(headers.get_all("access-control-expose-headers")) == 1
    assert "accept" in headers.get_all("vary")


def test_the_gateways_own_errors_are_readable(start_gateway, new_upstream):
    gateway = start_gateway(new_upstream(up=False), flags=["--cors-origin", SHOP])
    response = gateway.request(headers={"origin": SHOP})
    assert (response.status, response.headers[GRANT]) == (502, SHOP)
