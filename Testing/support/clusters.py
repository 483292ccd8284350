"""A relay on the loopback interface that counts the bytes between a client and its scheduler."""

import socket
import threading
from contextlib import suppress

PATIENCE = "distributed.comm.timeouts.connect"  # Dask's setting for how long a client waits


class Relay:
    def __init__(self, scheduler):
        host, _, port = scheduler.rpartition("/")[2].rpartition(":")
        self._scheduler, self._listener = (host, int(port)), socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets, self._counts = [self._listener], {"out": [], "back": []}
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def bytes(self):
        """From the client, and back to it."""
        return sum(self._counts["out"]), sum(self._counts["back"])

    def close(self):
        """To the client, the scheduler has then gone."""
        for own in self._sockets:
            with suppress(OSError):
                own.shutdown(socket.SHUT_RDWR)
            own.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                far = socket.create_connection(self._scheduler)
                self._sockets += [near, far]
                for way in ((near, far, "out"), (far, near, "back")):
                    way[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=way, daemon=True).start()

    def _pass(self, source, sink, way):
        with suppress(OSError):
            while data := source.recv(1 << 20):
                self._counts[way].append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
