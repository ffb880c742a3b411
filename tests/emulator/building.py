"""Running g++, once for each text."""

import hashlib
import os
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
COMMON = ("-std=c++17", "-O1", "-fPIC", "-U_FORTIFY_SOURCE")


class BuildError(Exception):
    pass


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@contextmanager
def replacing(target):
    """A path to write to. Other processes may be writing the same target."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
    yield partial
    partial.replace(target)


def run_compiler(arguments, target, code=None):
    if target.exists():
        return
    # A sanitizer that is preloaded for the product has no business in the compiler.
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    with replacing(target) as partial:
        command = ["g++", *COMMON, *arguments, "-o", partial]
        built = subprocess.run(command, input=code, text=True, capture_output=True, env=environment)
        if built.returncode:
            raise BuildError(built.stderr)


def library(code, flags=(), linked=()):
    """The path of a shared library."""
    target = CACHE / f"{digest(code, flags)}.so"
    run_compiler(["-shared", *flags, "-x", "c++", "-", *linked], target, code)
    return str(target)
