"""Flow control on HTTP/2, counted in round trips."""

import h2.connection
import h2.events
import pytest

from running import until

NARROW = 64 << 10


class Client:
    def __init__(self, gateway):
        self.socket = gateway.connect()
        self.h2 = h2.connection.H2Connection()
        self.h2.initiate_connection()
        self.unsent, self.statuses, self.bodies, self.ended = {}, {}, {}, set()

    def start(self, path, size, method="PUT"):
        stream = self.h2.get_next_available_stream_id()
        head = {":method": method, ":path": path, ":scheme": "http", ":authority": "a"}
        headers = [*head.items(), ("content-length", str(size))]
        self.h2.send_headers(stream, headers, end_stream=size == 0)
        self.unsent[stream], self.bodies[stream] = size, 0
        return stream

    def round_trip(self):
        """Sends all that the windows allow, and reads until the gateway has been quiet."""
        for stream, left in self.unsent.items():
            while count := left and min(
                left, self.h2.local_flow_control_window(stream), 16_384
            ):
                if count < 0:
                    break
                left -= count
                self.h2.send_data(stream, b"x" * count, end_stream=left == 0)
            self.unsent[stream] = left
        self.socket.settimeout(30)
        self.socket.sendall(self.h2.data_to_send())
        self.socket.settimeout(0.3)
        try:
            while data := self.socket.recv(1 << 20):
                for event in self.h2.receive_data(data):
                    self.note(event)
        except TimeoutError:
            pass

    def note(self, event):
        if isinstance(event, h2.events.ResponseReceived):
            self.statuses[event.stream_id] = int(dict(event.headers)[b":status"])
        elif isinstance(event, h2.events.DataReceived):
            self.bodies[event.stream_id] += len(event.data)
            self.h2.acknowledge_received_data(
                event.flow_controlled_length, event.stream_id
            )
        elif isinstance(event, h2.events.StreamEnded):
            self.ended.add(event.stream_id)

    def finish(self, *streams):
        """Gives the number of round trips that the uploads took."""
        trips = 0
        while any(self.unsent[stream] for stream in streams):
            trips += 1
            assert trips < 30, self.unsent
            self.round_trip()
        until(lambda: self.ended.issuperset(streams) or self.round_trip())
        return trips


@pytest.fixture
def counting(upstream):
    def answer(exchange):
        length = len(exchange.read())
        if exchange.path == "/held":
            upstream.released.wait()
        exchange.reply(b"x" * (length // 10_000))

    upstream.answer = answer
    return upstream


@pytest.mark.parametrize("uploads", [1, 3])
def test_uploads_that_are_read_take_few_round_trips(start_gateway, counting, uploads):
    client = Client(start_gateway(counting))
    for _ in range(2):
        streams = [client.start("/", 5_000_000) for _ in range(uploads)]
        # With the narrow window it would be 77.
        assert client.finish(*streams) <= 10
        assert [client.bodies[stream] for stream in streams] == [500] * uploads


def test_uploads_that_wait_hold_little_and_stall_no_other(start_gateway, counting):
    policy = 'limits.l = { match.method = "PUT", concurrency = 1, max_wait = "60s", queue = 99 }'
    client = Client(start_gateway(counting, policy=policy))
    # The window has been wide before.
    client.finish(client.start("/", 1_000_000))
    client.start("/held", 0)
    until(lambda: client.round_trip() or len(counting.seen) == 2)
    waiting = [client.start("/", 5_000_000) for _ in range(90)]
    search = client.start("/", 200_000, "POST")
    client.finish(search)
    assert client.statuses[search] == 200
    assert max(5_000_000 - client.unsent[stream] for stream in waiting) <= NARROW


def test_a_long_answer_and_an_answer_to_head_arrive_whole(start_gateway, upstream):
    upstream.answer = lambda exchange: exchange.reply(b"x" * 150_000)
    client = Client(start_gateway(upstream, policy='limits.l.rate = "2/day"'))
    for method, expected in [
        ("GET", (200, 150_000)),
        ("HEAD", (200, 0)),
        ("HEAD", (429, 0)),
    ]:
        stream = client.start("/", 0, method)
        client.finish(stream)
        assert (client.statuses[stream], client.bodies[stream]) == expected


def test_a_reset_stream_frees_its_slot(start_gateway, counting):
    gateway = start_gateway(counting, policy="limits.l.concurrency = 1")
    client = Client(gateway)
    stream = client.start("/held", 0)
    until(lambda: client.round_trip() or counting.seen)
    assert gateway.request().status == 429
    client.h2.reset_stream(stream)
    client.round_trip()
    until(lambda: gateway.request().status == 200)


def test_streams_that_never_end_fill_a_pool_and_shut_no_one_out(
    start_gateway, upstream
):
    policy = 'engine = "elasticsearch"\nlimits.l.operations = "99/s"'
    gateway = start_gateway(upstream, policy=policy)
    hostile = [Client(gateway) for _ in range(12)]
    for client in hostile:
        for _ in range(100):
            client.unsent[client.start("/_bulk", 60_000, "POST")] = 0
        client.round_trip()
    until(lambda: hostile[-1].round_trip() or hostile[-1].statuses)
    assert hostile[0].statuses == {}
    assert set(hostile[-1].statuses.values()) == {503}

    polite = Client(gateway)
    streams = [polite.start("/a/_search", 100, "POST") for _ in range(10)]
    polite.finish(*streams)
    assert list(polite.statuses.values()) == [200] * 10
