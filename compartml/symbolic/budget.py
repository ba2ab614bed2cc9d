"""Symbolic work that cannot hang.

A factorisation inside flint never returns to Python, so no signal handler or trace function can stop it,
and only the main thread gets signals anyway. The work therefore runs in a child process.
"""

import gc
import os
import pickle
import select
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from compartml.support.errors import AnalysisError

Answer = TypeVar("Answer")

# The budget is CPU time, so that a busy machine gives the same answers. The clock is only a backstop.
_CLOCK_ALLOWANCE = 10.0
_START_UP_SECONDS = 5.0
_SERVE = "from compartml.symbolic.budget import _serve; _serve()"


class OutOfTime(AnalysisError):
    """The work was stopped at its budget."""


def within(seconds: float, work: Callable[..., Answer], *arguments: Any) -> Answer:
    """`work(*arguments)`, or OutOfTime after `seconds` of CPU time. The call and its answer must pickle."""
    run = _in_fork if hasattr(os, "fork") else _in_interpreter
    reply = run(seconds, work, arguments) if seconds > 0 else None
    if not reply:
        raise OutOfTime(f"The algebra did not finish within {seconds:g} s.")
    succeeded, outcome = pickle.loads(reply)
    if not succeeded:
        raise outcome
    return outcome


def _reply(work: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    try:
        return pickle.dumps((True, work(*arguments)))
    except (RecursionError, MemoryError):
        return pickle.dumps((False, OutOfTime("The expressions grew too large to work with.")))
    except Exception as error:
        return pickle.dumps((False, error))


def _in_fork(seconds: float, work: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes | None:
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        # Forking beside threads can deadlock the child, which then meets the backstop.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        os.close(reading)
        _work_and_exit(seconds, work, arguments, writing)
    os.close(writing)
    try:
        return _receive(reading, time.monotonic() + _START_UP_SECONDS + _CLOCK_ALLOWANCE * seconds)
    finally:
        os.close(reading)
        with suppress(ProcessLookupError, ChildProcessError):  # a host program may reap children itself
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _work_and_exit(
    seconds: float, work: Callable[..., Any], arguments: tuple[Any, ...], pipe: int
) -> NoReturn:
    try:
        # A collection would touch, and so copy, every page that is shared with the parent.
        gc.freeze()
        # The default action ends the process wherever it is, even if its parent has gone.
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        reply = _reply(work, arguments)
        with os.fdopen(pipe, "wb") as stream:
            stream.write(len(reply).to_bytes(8, "big") + reply)
    finally:
        os._exit(0)


def _receive(pipe: int, deadline: float) -> bytes | None:
    """The reply states its length, as another thread's child may be holding the pipe open."""
    received = bytearray()
    waiting = select.poll()
    waiting.register(pipe, select.POLLIN)
    while len(received) < 8 or len(received) < 8 + int.from_bytes(received[:8], "big"):
        ready = waiting.poll(1000 * max(0.0, deadline - time.monotonic()))
        part = os.read(pipe, 1 << 20) if ready else b""
        if not part:
            return None
        received += part
    return bytes(received[8:])


def _in_interpreter(seconds: float, work: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes | None:
    """Where there is no fork. Unlike multiprocessing, this does not run the user's script again."""
    try:
        return subprocess.run(
            [sys.executable, "-c", _SERVE],
            input=pickle.dumps((work, arguments)),
            stdout=subprocess.PIPE,
            timeout=_START_UP_SECONDS + seconds,
            check=False,
        ).stdout
    except subprocess.TimeoutExpired:
        return None


def _serve() -> None:
    sys.stdout.buffer.write(_reply(*pickle.load(sys.stdin.buffer)))
