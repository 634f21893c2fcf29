"""What every request passes first: tokens, bounds, and a watch for the client hanging up."""

import asyncio
import hmac
import logging
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bbmark.proxy.settings import Settings, is_loopback
from bbmark.proxy.wire import Rejection

_BODY_SECONDS = 30
_log = logging.getLogger("uvicorn.error")


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._settings = app, settings
        self._running = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] == "/health":
            return await self._app(scope, receive, send)
        try:
            self._authorise(scope["path"], Headers(scope=scope))
            if self._running >= self._settings.max_requests:
                raise Rejection(
                    429, "the proxy is serving as many requests as it may", "proxy_busy"
                )
            self._running += 1
            try:
                if (body := await self._read_body(receive)) is not None:
                    await self._serve(scope, body, receive, send)
            finally:
                self._running -= 1
        except Rejection as rejection:
            await rejection.response()(scope, receive, send)

    def _authorise(self, path: str, headers: Headers) -> None:
        is_detection = path.startswith("/v1/detect")
        token = self._settings.detect_token if is_detection else self._settings.token
        if token:
            if not hmac.compare_digest(
                headers.get("authorization", "").encode(), f"Bearer {token}".encode()
            ):
                raise Rejection(401, "the bearer token is missing or wrong", "invalid_api_key")
        elif is_detection:
            raise Rejection(
                403, "detection is off until BBMARK_DETECT_TOKEN is set", "detection_off"
            )
        elif "origin" in headers or not is_loopback(_host_name(headers.get("host", ""))):
            # Any web page can make a browser call a loopback address.
            raise Rejection(
                403, "without BBMARK_TOKEN, only programs on this machine are served", "not_local"
            )

    async def _read_body(self, receive: Receive) -> bytes | None:
        body, limit = bytearray(), self._settings.max_body
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                while (message := await receive())["type"] == "http.request":
                    body += message.get("body", b"")
                    if len(body) > limit:
                        raise Rejection(413, f"the body is larger than {limit} bytes", "too_large")
                    if not message.get("more_body"):
                        return bytes(body)
        except TimeoutError:
            raise Rejection(408, "the body did not arrive in time", "slow_body") from None
        return None

    async def _serve(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> None:
        """Runs the app until it is done, or cancels it when the client hangs up."""
        inbox: asyncio.Queue[Message] = asyncio.Queue()
        inbox.put_nowait({"type": "http.request", "body": body})
        serving = asyncio.ensure_future(self._app(scope, inbox.get, send))
        hanging_up = asyncio.ensure_future(receive())
        try:
            await asyncio.wait([serving, hanging_up], return_when=asyncio.FIRST_COMPLETED)
        finally:
            serving.cancel()
            hanging_up.cancel()
        (outcome,) = await asyncio.gather(serving, return_exceptions=True)
        if isinstance(outcome, Exception):
            # Its message and traceback could hold a prompt.
            _log.error("a request failed with %s", type(outcome).__name__)


def _host_name(header: str) -> str | None:
    try:
        return urlsplit(f"//{header}").hostname
    except ValueError:
        return None
