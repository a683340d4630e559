"""The ASGI application, and the server that runs it."""

import asyncio
import ipaddress
import json
import socket
import threading
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future
from importlib.resources import files
from typing import Any

from rbcli.errors import InputError, RbdoError
from rbcli.online.model import Model
from rbcli.serve.bridge import Bridge
from rbcli.serve.explorer import Explorer
from rbcli.serve.served import LIMIT, Document, RequestError, Served, TimeLimit

try:
    from starlette.applications import Starlette
    from starlette.exceptions import HTTPException
    from starlette.requests import ClientDisconnect, Request
    from starlette.responses import JSONResponse, Response
    from starlette.routing import Route

    from rbcli.serve import connections
except ImportError as missing:
    raise InputError(
        f"Serving needs the package {missing.name}.",
        'Install the extra: in a clone of rbdo, pip install ".[serve]".',
    ) from missing

MAX_BYTES = 65_536
MAX_BYTES_WITH_TABLES = 8_000_000  # for a model that takes a history or a power map
MAX_THREADS = 32
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",  # the next model may be served at the same address
}


def application(
    model: Model, *, fixed: Mapping[str, float] | None = None, local: bool = True
) -> Starlette:
    """Build the ASGI application. If `local`, it answers only requests addressed to loopback."""
    served = Served(model, fixed)
    bridge, explorer = Bridge(served), Explorer(served)
    most = MAX_BYTES_WITH_TABLES if model.is_transient or model.power_maps else MAX_BYTES
    threads = threading.BoundedSemaphore(MAX_THREADS)

    def route(path: str, method: str, respond: Callable[[Request], Awaitable[Response]]) -> Route:
        async def endpoint(request: Request) -> Response:
            # Another site's page can reach loopback under a name of its own (DNS rebinding).
            if local and not _is_loopback(_host(request)):
                raise RequestError(
                    "This server answers only at localhost.",
                    "Start it with --host.",
                    "Forbidden",
                    403,
                )
            return await respond(request)

        return Route(path, endpoint, methods=[method])

    def get(path: str, content: bytes, kind: str = "application/json") -> Route:
        async def respond(request: Request) -> Response:
            return Response(content, media_type=kind, headers=_HEADERS)

        return route(path, "GET", respond)

    def post(path: str, answer: Callable[[Document], Document]) -> Route:
        async def respond(request: Request) -> Response:
            document = await _document(request, most)
            return await _in_thread(
                request, lambda: JSONResponse(answer(document), headers=_HEADERS), threads
            )

        return route(path, "POST", respond)

    page = files("rbcli.serve") / "page"
    routes = [
        *(
            get("/" + file.name.removesuffix("index.html"), file.read_bytes(), kind)
            for file in page.iterdir()
            if (kind := _KINDS.get(file.name.rpartition(".")[2]))
        ),
        get("/identity", json.dumps({"identity": explorer.identity}).encode()),
        get("/model", json.dumps(explorer.description()).encode()),
        get("/Info", json.dumps(bridge.info()).encode()),
        *(post(*each) for each in (explorer.routes | bridge.routes).items()),
    ]
    return Starlette(routes=routes, exception_handlers={RbdoError: _refuse, HTTPException: _refuse})


def serve(
    model: Model,
    *,
    host: str = "127.0.0.1",
    port: int = 4242,
    fixed: Mapping[str, float] | None = None,
    ready: Callable[[str], None] = print,
) -> None:
    """Serve until interrupted. `ready` gets the URL once it listens; port 0 takes a free one."""
    app = application(model, fixed=fixed, local=_is_loopback(host))
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        if not host or not 0 <= port < 2**16:
            raise OSError("that is no address")
        listener = socket.create_server((host, port), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        raise InputError(
            f"Cannot listen on '{host}', port {port}: {error}.", "Choose another --port or --host."
        ) from error
    with listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a reply waits 40 ms
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        connections.run(app, listener, lambda: ready(url))


async def _in_thread(
    request: Request, respond: Callable[[], Response], threads: threading.BoundedSemaphore
) -> Response:
    """Compute a response in a thread of its own, so that other requests are answered meanwhile.

    The work is abandoned if the client goes. The thread is a daemon, so it never delays Ctrl+C.
    """
    while not threads.acquire(blocking=False):
        if await request.is_disconnected():
            return Response(status_code=408)
        await asyncio.sleep(0.01)
    result, limit = Future[Response](), TimeLimit()

    def work() -> None:
        LIMIT.set(limit)
        try:
            result.set_result(respond())
        except Exception as error:
            result.set_exception(error)
        finally:
            threads.release()

    result.set_running_or_notify_cancel()
    threading.Thread(target=work, daemon=True).start()
    done, gone = asyncio.wrap_future(result), asyncio.ensure_future(request.receive())
    either: list[asyncio.Future[Any]] = [done, gone]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        return done.result() if done.done() else Response(status_code=408)
    finally:
        limit.cancel()
        done.cancel()
        gone.cancel()


def _host(request: Request) -> str:
    name = request.headers.get("host", "")
    return name[1:].partition("]")[0] if name.startswith("[") else name.partition(":")[0]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _integer(digits: str) -> float:
    """A long integer is read as a float, as NumPy raises an error of its own for a huge one."""
    return int(digits) if len(digits) < 16 else float(digits)


async def _document(request: Request, most: int) -> Document:
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most:
                raise RequestError(
                    f"The request is longer than {most:,} bytes.",
                    "Send one query at a time, and use `rbdo predict` for a larger table.",
                    "InvalidInput",
                    413,
                )
        parsed = json.loads(body, parse_int=_integer)
    except (ValueError, RecursionError, ClientDisconnect) as error:
        raise InputError(f"The request is not JSON: {error}.", "Send a JSON object.") from error
    if not isinstance(parsed, dict):
        raise InputError("The request is not a JSON object.", "Send one, in braces.")
    return parsed


async def _refuse(request: Request, error: Any) -> Response:
    kind, status, message = "InvalidInput", 400, str(error).replace("\n", " ")
    if isinstance(error, RequestError):
        kind, status = error.kind, error.status
    elif isinstance(error, HTTPException):
        status = error.status_code
        message = f"{error.detail}: {request.scope['path']:.80}"
    content = json.dumps({"error": {"type": kind, "message": message}})
    headers = _HEADERS | (getattr(error, "headers", None) or {})
    return Response(content, status, headers, "application/json")
