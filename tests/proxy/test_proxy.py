import itertools
import json
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import httpx2
import openai
import pytest
from helpers import KEY, marked_text, run_cli
from mock_api import Response, babbling, choice, completion, error, mock_api, reciting
from servers import client_of, proxy

from bbmark import Detector, Scheme

SCHEME = Scheme([KEY])
PROMPT = "a private prompt"
CHAT = {"model": "mock", "messages": [{"role": "user", "content": PROMPT}]}
TOKENS = {"BBMARK_TOKEN": "for-marking", "BBMARK_DETECT_TOKEN": "for-detecting"}


@contextmanager
def served(folder, *options, env=TOKENS):
    with (
        mock_api() as upstream,
        (folder / "log").open("w") as log,
        proxy(SCHEME, folder, upstream.url, "--mode", "continue", *options, log=log, env=env) as (
            url,
            process,
        ),
    ):
        upstream.proxy, upstream.process = url, process
        upstream.client = client_of(url, "for-marking")
        yield upstream
    logged = (folder / "log").read_text()
    assert not [
        secret for secret in (PROMPT, str(KEY), *TOKENS.values(), "Traceback") if secret in logged
    ]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    options = "--timeout", 2, "--retries", 0, "--max-body", 20_000
    with served(tmp_path_factory.mktemp("proxy"), *options) as upstream:
        yield upstream


@pytest.fixture
def server(shared):
    shared.behave, shared.requests, shared.charged, shared.peak = babbling, [], [], 0
    return shared


def post(server, path, body, token="for-marking"):
    content = body if isinstance(body, bytes) else json.dumps(body)
    return httpx2.post(
        server.proxy + path,
        content=content,
        headers={"authorization": f"Bearer {token}"},
        trust_env=False,
    )


def slowly(seconds):
    return lambda request: time.sleep(seconds) or babbling(request)


def test_choices_are_marked_and_usage_is_upstreams(server):
    raw = server.client.chat.completions.with_raw_response.create(
        **CHAT, n=2, max_tokens=195, top_p=0.9, seed=1
    )
    reply = raw.parse()
    texts = [c.message.content for c in reply.choices]
    assert [(c.index, c.finish_reason) for c in reply.choices] == [(0, "length"), (1, "length")]
    assert ([len(text.split()) for text in texts], len(set(texts))) == ([195, 195], 2)
    assert Detector(SCHEME).detect_batch(texts).watermarked.all()
    assert (raw.headers["x-bbmark-marked"], reply.bbmark) == (
        "true",
        {"marked": True, "mode": "continue"},
    )
    assert reply.usage.total_tokens == sum(sum(usage.values()) for usage in server.charged)
    assert {request["top_p"] for request in server.requests} == {0.9}


def test_a_stream_is_the_same_reply_in_the_wire_format(server):
    options = {**CHAT, "n": 2, "max_completion_tokens": 30, "seed": 5}
    whole = server.client.chat.completions.create(**options)
    body = post(
        server,
        "/v1/chat/completions",
        {**options, "stream": True, "stream_options": {"include_usage": True}},
    ).text
    assert body.endswith("\n\ndata: [DONE]\n\n")
    *chunks, last = [json.loads(event.removeprefix("data: ")) for event in body.split("\n\n")[:-2]]
    assert {(c["id"], c["created"], c["object"], c["usage"]) for c in chunks} == {
        (last["id"], last["created"], "chat.completion.chunk", None)
    }
    assert (last["choices"], last["usage"]["total_tokens"]) == ([], whole.usage.total_tokens)
    for expected in whole.choices:
        own = [c["choices"][0] for c in chunks if c["choices"][0]["index"] == expected.index]
        assert "".join(c["delta"]["content"] for c in own) == expected.message.content
        assert [c["finish_reason"] for c in own] == [None, None, None, "length"]
        assert [c["delta"].get("role") for c in own] == ["assistant", None, None, None]


def test_stop_straddles_chunks_and_identical_samples_are_not_called_marked(server):
    server.behave = reciting("a b c d e f g h i j k l")
    reply = server.client.chat.completions.create(**CHAT, stop="j k")
    assert (reply.choices[0].message.content, reply.choices[0].finish_reason) == (
        "a b c d e f g h i ",
        "stop",
    )
    assert reply.bbmark["marked"] is False


def test_a_refusal_is_a_refusal(server):
    server.behave = lambda request: completion([choice(None, "stop", refusal="No.")] * 8)
    assert server.client.chat.completions.create(**CHAT).choices[0].message.refusal == "No."


UNMARKABLE = [
    {"temperature": 0},
    {"tools": [{"type": "function", "function": {"name": "f"}}]},
    {"response_format": {"type": "json_object"}},
]


@pytest.mark.parametrize("extra", UNMARKABLE)
def test_what_cannot_be_marked_passes_through_and_says_so(server, extra):
    raw = server.client.chat.completions.with_raw_response.create(**CHAT, max_tokens=5, **extra)
    assert server.requests == [{**CHAT, "max_tokens": 5, **extra}]
    assert (raw.headers["x-bbmark-marked"], raw.parse().bbmark["marked"]) == ("false", False)


def test_a_stream_passes_through(server):
    server.behave = lambda request: Response(
        'data: {"choices": [{"delta": {"content": "a\u2028b"}}]}\n\ndata: [DONE]\n\n'.encode()
    )
    (chunk,) = server.client.chat.completions.create(**CHAT, temperature=0, stream=True)
    assert (chunk.choices[0].delta.content, chunk.bbmark["marked"]) == ("a\u2028b", False)


@pytest.mark.parametrize(
    "change",
    [
        {"m": 64},
        {"api_base": "http://127.0.0.1:1"},
        {"best_of": 9},
        {"extra_headers": {}},
        {"n": 9},
        {"n": "2"},
        {"max_tokens": 0},
        {"stop": [1]},
        {"messages": []},
        {"model": None},
    ],
    ids=str,
)
def test_a_client_cannot_choose_the_upstream_or_the_cost(server, change):
    response = post(server, "/v1/chat/completions", CHAT | change)
    assert (response.status_code, response.json()["error"]["param"], server.requests) == (
        400,
        next(iter(change)),
        [],
    )


@pytest.mark.parametrize(
    ("path", "body", "token", "status"),
    [
        ("/v1/chat/completions", CHAT, "wrong", 401),
        ("/v1/chat/completions", CHAT, "for-detecting", 401),
        ("/v1/detect", {"text": "a"}, "for-marking", 401),
        ("/v1/detect", {"texts": [1]}, "for-detecting", 400),
        ("/v1/detect", {"texts": [""] * 1001}, "for-detecting", 413),
        ("/v1/chat/completions", b"[" * 9000, "for-marking", 400),
        ("/v1/chat/completions", b" " * 20_001, "for-marking", 413),
        ("/v1/embeddings", {}, "for-marking", 404),
    ],
    ids=range(8),
)
def test_errors_have_openais_shape(server, path, body, token, status):
    response = post(server, path, body, token)
    assert (response.status_code, list(response.json()["error"])) == (
        status,
        ["message", "type", "param", "code"],
    )


def test_detection_and_models(server):
    texts = [marked_text(SCHEME), "plain"]
    results = post(server, "/v1/detect", {"texts": texts}, "for-detecting").json()["results"]
    assert [result["log10_p"] for result in results] == Detector(SCHEME).detect_batch(
        texts
    ).log10_p.tolist()
    assert post(server, "/v1/detect", {"text": texts[0]}, "for-detecting").json() == results[0]
    assert [model.id for model in server.client.models.list()] == ["mock"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("behave", "status"),
    [
        (lambda request: error(500), 502),
        (lambda request: error(404), 404),
        (lambda request: error(401, "sk-abc"), 502),
        (slowly(2.3), 504),
    ],
    ids=["500", "404", "401", "time-out"],
)
def test_an_upstream_error_is_not_retried_by_the_client(server, behave, status, stream):
    server.behave = behave
    with pytest.raises(openai.APIStatusError) as raised:
        server.client.chat.completions.create(**CHAT, stream=stream)
    assert (raised.value.status_code, len(server.requests), "sk-abc" in raised.value.message) == (
        status,
        1,
        False,
    )


def test_an_error_mid_stream(server):
    calls, received = itertools.count(), []
    server.behave = lambda request: error(500, "on fire") if next(calls) == 2 else babbling(request)
    with pytest.raises(openai.APIError, match="on fire"):
        received.extend(server.client.chat.completions.create(**CHAT, stream=True))
    assert len(received) == 2


def test_sampling_settings_reach_every_step(server):
    settings = {"temperature": 0.8, "logit_bias": {"2": -100}}
    server.client.chat.completions.create(**CHAT, **settings, max_tokens=30)
    steps = [request for request in server.requests if request["messages"][0] in CHAT["messages"]]
    assert [{name: step.get(name) for name in settings} for step in steps] == [settings] * 3


@pytest.mark.parametrize("stream", [False, True])
def test_hanging_up_cancels_upstream_calls(server, stream):
    arrived, released = threading.Event(), threading.Event()
    server.behave = lambda request: arrived.set() or (released.wait(5) and babbling(request))
    with closing(HTTPConnection(server.proxy.removeprefix("http://"))) as connection:
        body, headers = json.dumps(CHAT | {"stream": stream}), server.client.auth_headers
        connection.request("POST", "/v1/chat/completions", body, headers)
        assert arrived.wait(30)
    server.client.models.list()  # by the time this is answered, the proxy has seen the hang-up
    released.set()
    time.sleep(0.5)
    assert len(server.requests) == 1


def test_requests_and_upstream_calls_are_bounded(tmp_path):
    released, body = threading.Event(), CHAT | {"max_tokens": 5}
    with (
        served(tmp_path, "--max-upstream", 4, "--max-requests", 12) as server,
        ThreadPoolExecutor(15) as pool,
    ):
        server.behave = lambda request: released.wait(30) * 0 or babbling(request)
        futures = [pool.submit(post, server, "/v1/chat/completions", body) for _ in range(15)]
        for _ in range(3000):
            time.sleep(0.01)
            if sum(future.done() for future in futures) >= 3 and server.active >= 4:
                break
        time.sleep(0.2)  # for any call past the bound to arrive
        released.set()
        assert sorted(future.result().status_code for future in futures) == [200] * 12 + [429] * 3
    assert server.peak == 4


def test_refusing_and_the_guards_of_an_open_port(tmp_path):
    with served(tmp_path, "--unmarkable", "refuse", env={}) as server:
        for extra in UNMARKABLE:
            assert (
                post(server, "/v1/chat/completions", CHAT | extra).json()["error"]["code"]
                == "cannot_mark"
            )
        assert post(server, "/v1/detect", {"text": "a"}).status_code == 403
        for headers in {"origin": "http://localhost:3000"}, {"host": "rebound.example"}:
            assert (
                httpx2.get(
                    f"{server.proxy}/v1/models", headers=headers, trust_env=False
                ).status_code
                == 403
            )
        assert server.requests == []


def test_shutdown_lets_a_reply_finish(tmp_path):
    with served(tmp_path) as server:
        server.behave = slowly(0.1)
        stream = server.client.chat.completions.create(**CHAT, max_tokens=100, stream=True)
        server.process.send_signal(signal.SIGTERM)
        assert len("".join(chunk.choices[0].delta.content for chunk in stream).split()) == 100
        server.process.wait(20)


def test_any_other_address_needs_a_token(tmp_path, monkeypatch):
    monkeypatch.delenv("BBMARK_TOKEN", raising=False)
    SCHEME.save(tmp_path / "key.json")
    done = run_cli(
        "serve",
        "--key",
        tmp_path / "key.json",
        "--base-url",
        "http://127.0.0.1:1",
        "--host",
        "0.0.0.0",
        status=2,
    )
    assert "set BBMARK_TOKEN" in done.stderr
