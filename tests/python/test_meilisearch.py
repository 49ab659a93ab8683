"""A real Meilisearch behind the shipped policy, with its official client."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import meilisearch
import pytest
from meilisearch.errors import MeilisearchApiError

from engines import MASTER_KEY, Meilisearch
from running import POLICIES
from stand_in import PATIENCE

SHIPPED = (POLICIES / "meilisearch.toml").read_text()


@pytest.fixture(scope="module")
def engine():
    with Meilisearch() as engine:
        yield engine


def key_for(engine, action):
    rights = {"actions": [action], "indexes": ["*"], "expiresAt": None}
    return engine.call("POST", "/keys", rights)["key"]


@pytest.fixture
def behind(start_gateway, engine, monkeypatch):
    def start(policy=SHIPPED, action="tasks.get"):
        header = f"Authorization: Bearer {key_for(engine, action)}"
        monkeypatch.setenv("WEIR_SIGNAL_HEADER", header)
        gateway = start_gateway(engine, policy=policy)
        return gateway, meilisearch.Client(gateway.url, MASTER_KEY, timeout=PATIENCE)

    return start


def finish(client, task):
    ended = client.wait_for_task(task.task_uid, timeout_in_ms=120_000)
    assert ended.status == "succeeded", ended.error


def test_batches_tasks_settings_a_swap_and_searches(behind):
    gateway, client = behind()
    draft, books = client.index("draft"), client.index("books")
    finish(client, client.create_index("books"))
    finish(client, draft.update_filterable_attributes(["id"]))
    documents = [{"id": n, "title": f"weir {n}"} for n in range(3000)]
    for task in draft.add_documents_in_batches(documents, 1000):
        finish(client, task)
    finish(client, client.swap_indexes([{"indexes": ["draft", "books"]}]))
    finish(client, books.delete_documents(filter="id >= 500"))
    assert books.search("weir")["estimatedTotalHits"] == 500
    assert books.search("499")["hits"][0]["id"] == 499
    assert "cannot follow" not in gateway.log.read_text()


def test_a_key_that_cannot_read_tasks_is_named_and_stops_nothing(behind):
    gateway, client = behind(action="search")
    gateway.logs("`tasks.get`")
    finish(client, client.index("notes").add_documents([{"id": 1}]))


def test_under_a_flood_each_acknowledged_document_is_there_and_no_refused_one(behind):
    """The low threshold makes sure of refusals."""
    _, client = behind(f"{SHIPPED}\n[backlog.signals.tasks]\nrefuse_above = 10")
    acknowledged, outcomes = [], Counter()

    def flood(sender):
        own = meilisearch.Client(client.config.url, MASTER_KEY, timeout=PATIENCE)
        for first in range(sender * 100_000, sender * 100_000 + 50_000, 10):
            if outcomes[429] >= 50:
                return
            ids = range(first, first + 10)
            try:
                task = own.index(f"flooded-{first % 3}").add_documents(
                    [{"id": n} for n in ids]
                )
                acknowledged.append((task.task_uid, task, ids))
            except MeilisearchApiError as error:
                outcomes[error.status_code] += 1

    with ThreadPoolExecutor() as threads:
        list(threads.map(flood, range(4)))
    assert set(outcomes) == {429}
    stored, tasks = [], 0
    for index in range(3):
        name = f"flooded-{index}"
        finish(client, max(it for it in acknowledged if it[1].index_uid == name)[1])
        stored += [
            it.id for it in client.index(name).get_documents({"limit": 200_000}).results
        ]
        tasks += client.get_tasks({"indexUids": [name]}).total
    assert sorted(stored) == sorted(n for *_, ids in acknowledged for n in ids)
    # A batch that arrived twice would replace its own documents, but be a second task.
    assert tasks == len(acknowledged)


def test_tenant_tokens_have_an_allowance_each_and_forged_ones_spend_none(
    behind, engine, monkeypatch
):
    rights = {"actions": ["search"], "indexes": ["*"], "expiresAt": None}
    keys = [engine.call("POST", "/keys", rights) for _ in range(2)]
    for at, key in enumerate(keys):
        monkeypatch.setenv(f"SEARCH_KEY_{at}", key["key"])
    gateway, client = behind(f"""{SHIPPED}
        [clients.jwt]
        secret = [{{ env = "SEARCH_KEY_0" }}, {{ env = "SEARCH_KEY_1" }}]
        [limits.tenant]
        match.action = "search"
        per = "jwt:searchRules.shop.filter"
        rate = "3/day"
    """)
    shop = client.index("shop")
    finish(client, shop.update_filterable_attributes(["tenant"]))
    finish(client, shop.add_documents([{"id": n, "tenant": n} for n in range(3)]))

    def search(tenant, key=keys[0], **options):
        rules = {"shop": {"filter": f"tenant = {tenant}"}}
        options = {"api_key": key["key"], **options}
        token = client.generate_tenant_token(key["uid"], rules, **options)
        own = meilisearch.Client(gateway.url, token, timeout=PATIENCE)
        try:
            return [hit["id"] for hit in own.index("shop").search("")["hits"]]
        except MeilisearchApiError as error:
            return error.status_code

    assert [search(1, api_key="a guess " * 8) for _ in range(4)] == [403] * 3 + [429]
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    assert [search(1), search(1, expires_at=tomorrow), search(1, keys[1])] == [[1]] * 3
    assert [search(1), search(2)] == [429, [2]]
    assert keys[0]["key"] not in gateway.log.read_text()
