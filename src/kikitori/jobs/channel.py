"""Objects between a process and its fork. Arrays go from memory to memory, and not through the pickle.

multiprocessing's pipes copy them three more times, and the jobs are idle while a model or its statistics travel. With
the model of five hours of speech, a step then takes 61 ms to go out and come back, against 24.
The baseline has 150 steps.
"""

import pickle
import socket
import struct
from typing import Any

import numpy as np

_COUNT = struct.Struct("q")
_BUFFER_BYTES = 4 << 20  # the system may allow less


class Channel:
    def __init__(self, end: socket.socket) -> None:
        self._end = end
        end.setblocking(True)  # whatever socket.setdefaulttimeout says
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)

    @staticmethod
    def pair() -> tuple["Channel", "Channel"]:
        ours, theirs = socket.socketpair()
        return Channel(ours), Channel(theirs)

    def fileno(self) -> int:
        return self._end.fileno()

    def close(self) -> None:
        self._end.close()

    def send(self, value: Any) -> None:
        arrays: list[pickle.PickleBuffer] = []
        parts = [memoryview(pickle.dumps(value, 5, buffer_callback=arrays.append)), *(array.raw() for array in arrays)]
        self._end.sendall(b"".join(map(_COUNT.pack, [len(parts), *map(len, parts)])))
        for part in filter(len, parts):
            self._end.sendall(part)

    def receive(self) -> Any:
        """Raises EOFError if the other end has gone."""
        (count,) = _COUNT.unpack(self._read(_COUNT.size))
        pickled, *arrays = (self._read(size) for (size,) in _COUNT.iter_unpack(self._read(count * _COUNT.size)))
        return pickle.loads(pickled, buffers=arrays)

    def _read(self, size: int) -> memoryview:
        whole = rest = np.empty(size, np.uint8).data
        while len(rest):
            if not (count := self._end.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise EOFError
            rest = rest[count:]
        return whole
