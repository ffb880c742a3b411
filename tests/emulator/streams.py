"""Queues of work. A deferred one runs as late as CUDA's rules allow."""

from collections import deque
from itertools import count

from emulator.state import lock, settings, thread

_handles = count(100)
_streams, _events = {}, {}


class Stream:
    def __init__(self, kind, is_blocking):
        self.kind, self.is_blocking, self.device = kind, is_blocking, thread.device
        self.waiting, self.queued = deque(), 0

    def finish(self, until=None):
        """Run the first `until` jobs that were ever queued, or all."""
        with lock:
            until = self.queued if until is None else until
            while self.queued - len(self.waiting) < until:
                self.waiting.popleft()()

    def wait_for(self, other, until):
        self.append(lambda: other.finish(until))

    def append(self, job):
        self.waiting.append(job)
        self.queued += 1

    def submit(self, job):
        with lock:
            for other in self._joined():
                self.wait_for(other, other.queued)
            self.append(job)
            if self.kind not in settings.deferred:
                self.finish()

    def _joined(self):
        """A device's default stream and its blocking streams wait for each other."""
        return [
            other
            for other in list(_streams.values())
            if other.waiting and other.device == self.device and other.kind != self.kind
            if other.is_blocking and self.is_blocking
        ]


def create(is_blocking):
    handle = next(_handles)
    _streams[handle] = Stream("other", is_blocking)
    return handle


def find(handle):
    """Handles 0 to 2 name the default stream of the current device."""
    if handle > 2:
        return _streams[handle]
    key = ("default", thread.device)
    return _streams.get(key) or _streams.setdefault(key, Stream("default", is_blocking=True))


def destroy(handle):
    if not _streams[handle].waiting:
        del _streams[handle]


def busy():
    return [stream for stream in list(_streams.values()) if stream.waiting]


def finish_all(device=None):
    for stream in busy():
        if device in (None, stream.device):
            stream.finish()


def create_event():
    handle = next(_handles)
    _events[handle] = None
    return handle


def record_event(event, stream):
    stream.submit(lambda: None)
    _events[event] = stream, stream.queued


def event(handle):
    """Its stream, and how many jobs of it come first."""
    return _events[handle] or (find(0), 0)


def destroy_event(handle):
    del _events[handle]
