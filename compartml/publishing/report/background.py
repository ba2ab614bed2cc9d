"""Doing some of a report's work on a second core."""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Answer = TypeVar("Answer")


@contextmanager
def in_background(work: Callable[[], Answer]) -> Iterator[Callable[[], Answer]]:
    """Start `work`, and yield a function that waits for its answer.

    Where no process can be forked, or the child gives no answer, that function does the work itself.
    """
    if not hasattr(os, "fork") or multiprocessing.current_process().daemon:
        yield work
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(work, receiver, sender), daemon=True)
    with sender, suppress(OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads
        child.start()

    def answer() -> Answer:
        with suppress(EOFError):
            return receiver.recv()
        return work()

    try:
        yield answer
    finally:
        receiver.close()
        if child.pid is not None:
            child.kill()
            child.join()


def _serve(work: Callable[[], Any], receiver: Connection, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    receiver.close()
    with suppress(Exception):
        sender.send(work())
