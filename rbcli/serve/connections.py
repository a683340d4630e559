"""Run uvicorn so that no client can hold it: not by stalling, and not at Ctrl+C."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_SECONDS = 15  # in which a client must send its whole request, or read some of a reply


class _Connection(H11Protocol):
    """uvicorn itself times out only between two requests."""

    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._watch()

    def on_response_complete(self) -> None:
        self._watch()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def _watch(self) -> None:
        if self._timer:
            self._timer.cancel()
        unsent = self.transport.get_write_buffer_size()
        self._timer = self.loop.call_later(STALL_SECONDS, self._check, unsent)

    def _check(self, unsent: int) -> None:
        cycle, left = self.cycle, self.transport.get_write_buffer_size()
        is_computing = cycle and not (cycle.more_body or cycle.response_complete or left)
        if is_computing or left < unsent:
            self._watch()
        else:
            self.transport.abort()


def run(app: Any, listener: socket.socket, ready: Callable[[], None]) -> None:
    """Serve until interrupted. `ready` is called once Ctrl+C is handled."""

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            ready()

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            # A request whose client is gone ends by itself. One that is cancelled logs a traceback.
            for server in self.servers:
                server.close()
            for connection in list(self.server_state.connections):
                connection.transport.abort()
            await super().shutdown(sockets)

    config = uvicorn.Config(app, http=_Connection, ws="none", lifespan="off", log_level="warning")
    with suppress(KeyboardInterrupt):
        Server(config).run([listener])
