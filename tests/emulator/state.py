"""What a test can set, and what it can read afterwards."""

import threading
from collections import Counter, deque
from dataclasses import dataclass


@dataclass
class Settings:
    count: int = 2
    #: Bytes on each device, and what the driver says is free, if that is to be wrong.
    capacity: int = 8 << 30
    claimed_free: int | None = None
    #: Devices that cannot allocate at all.
    full: tuple[int, ...] = ()
    #: Work on these kinds of stream, "default" or "other", runs only when something waits for it.
    deferred: tuple[str, ...] = ("other",)
    #: Whether a kernel with pointers runs in both orders of its threads.
    finds_races: bool = True
    #: Whether the real NVRTC compiles each kernel too, and is timed.
    uses_nvrtc: bool = False
    #: Whether kernels that are built now report their accesses to shared memory.
    traces_banks: bool = False


settings = Settings()
#: (kind, detail), oldest first. The kinds are "launch", "sync", "alloc", "upload", "download",
#: "compile", and the "options" of the real NVRTC.
log = deque(maxlen=100_000)
#: The events of each kind, and the sums of "upload bytes", "download bytes" and "nvrtc seconds".
counts = Counter()
#: One kernel runs at a time.
lock = threading.RLock()


class _Thread(threading.local):
    device = 0


thread = _Thread()


def record(kind, detail=None):
    log.append((kind, detail))
    counts[kind] += 1
