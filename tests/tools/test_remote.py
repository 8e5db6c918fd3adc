import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from copes.errors import UserError
from copes.tools.protocol import ToolError
from copes.tools.search import SearchTool
from copes.tools.search.remote import Remote
from copes.tools.settings import SearchSettings
from copes.utils.settings import validate
from tests.support.sandboxes import wait_until

ANSWER = {"result": [[{"document": {"id": "0", "contents": '"Lava"\nIt is hot.'}, "score": 0.8}]]}
GOOD = (200, json.dumps(ANSWER))


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.path, json.loads(body)))
        reply = self.server.replies.pop(0)
        if callable(reply):
            reply = reply(json.loads(body))
        if reply == "stall":
            self.rfile.read(1)  # Until the client gives up.
        elif reply != "hang up":
            status, text = reply
            self.send_response(status)
            self.send_header("Content-Length", str(len(text) + 10 * (text == "short")))
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def search(port, query="lava"):
    settings = SearchSettings(url=f"http://127.0.0.1:{port}", timeout=1, retries=1)
    with closing(SearchTool(settings)) as tool:
        return tool.call({"query": query}).output


def test_the_request_is_search_r1s(server):
    server.replies = [GOOD]
    assert search(server.server_port, 'a "b" é') == "Doc 1(Title: Lava) It is hot."
    request = {"queries": ['a "b" é'], "topk": 3, "return_scores": True}
    assert server.requests == [("/retrieve", request)]


@pytest.mark.parametrize("failure", [(503, ""), (200, "short"), "hang up", "stall"])
def test_a_passing_failure_is_tried_again(server, failure):
    server.replies = [failure, GOOD]
    assert "Lava" in search(server.server_port)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([(500, "")] * 2, "failed 2 times"),
        ([(404, "")], "status 404"),
        ([(200, "<html>")], "html"),
        ([(200, '{"result": []}')], "did not answer"),
        ([(200, '{"result": [[{"document": null, "score": 1}]]}')], "did not answer"),
    ],
)
def test_a_broken_server_is_an_error_and_never_an_empty_result(server, replies, cause):
    server.replies = list(replies)
    with pytest.raises(ToolError, match=cause):
        search(server.server_port)
    assert len(server.requests) == len(replies)


@pytest.mark.parametrize("fails", [False, True])
def test_queries_that_wait_go_together_in_the_next_request(server, fails):
    def echo(request):
        hits = [
            [{"document": {"contents": f"Title\n{query}"}, "score": 1}] * request["topk"]
            for query in request["queries"]
        ]
        return 200, json.dumps({"result": hits})

    def echo_when_released(request):
        release.wait(30)
        return echo(request)

    release = threading.Event()
    server.replies = [echo_when_released, (404, "") if fails else echo]
    remote = Remote(f"http://127.0.0.1:{server.server_port}", timeout=60, retries=0)
    with closing(remote), ThreadPoolExecutor(8) as threads:
        first = threads.submit(remote.search, "first", 1)
        wait_until(lambda: server.requests)
        later = {k: threads.submit(remote.search, f"query {k}", k) for k in range(1, 8)}
        try:
            wait_until(lambda: len(server.requests) > 1 or remote._batcher._waiting.qsize() == 7)
        finally:
            release.set()
    assert [len(request["queries"]) for _, request in server.requests] == [1, 7]
    assert first.result()[0].text == "first"
    for k, answer in later.items():
        if fails:
            assert isinstance(answer.exception(), ToolError)
        else:
            assert [hit.text for hit in answer.result()] == [f"query {k}"] * k


def test_a_server_that_is_down_is_named():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(ToolError, match="check that it is running"):
            search(unheard.getsockname()[1])


@pytest.mark.parametrize(
    "values", [{"url": "server:8000"}, {"url": "file:///x"}, {"url": "http://a", "index": "b"}]
)
def test_a_wrong_address_is_refused(values):
    with pytest.raises(UserError, match=r"search\.url"):
        validate(SearchSettings, values)
