import math
from concurrent.futures import ThreadPoolExecutor

import flint
import pytest

from compartml.support.errors import AnalysisError
from compartml.symbolic import budget
from compartml.symbolic.budget import OutOfTime, within


def factor_for_ever():
    return flint.fmpz((2**521 - 1) * (2**607 - 1) + 2).factor()


def refuse():
    raise AnalysisError("No closed form.")


def recurse():
    return recurse()


def test_a_large_answer_comes_back_whole():
    assert within(5, bytes, 3_000_000) == bytes(3_000_000)


def test_work_inside_flint_is_stopped_from_any_thread():
    with ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTime, match=r"0\.05 s"):
        pool.submit(within, 0.05, factor_for_ever).result()


def test_errors_pass_through():
    with pytest.raises(AnalysisError, match="No closed form"):
        within(5, refuse)


def test_runaway_recursion_counts_as_too_large():
    with pytest.raises(OutOfTime, match="too large"):
        within(5, recurse)


def test_a_fresh_interpreter_serves_where_there_is_no_fork(monkeypatch):
    monkeypatch.delattr(budget.os, "fork")
    assert within(5, math.comb, 10, 3) == 120
