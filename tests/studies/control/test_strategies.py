import math

import pytest

import compartml
from compartml.studies.control.strategies import Strategy, rank


def test_dominance_and_ratios():
    rows = {"": (0, 0), "a": (10, 100), "b": (8, 150), "c": (12, 200), "d": (20, 300), "e": (20, 300)}
    ranked = rank(
        [Strategy(tuple(name), "", averted=averted, cost=cost) for name, (averted, cost) in rows.items()]
    )
    assert [(each.name, each.status, each.icer) for each in ranked] == [
        ("no control", "efficient", None),
        ("b", "dominated", None),
        ("a", "efficient", 10),
        ("c", "extendedly dominated", None),
        ("d", "efficient", 20),
        ("e", "dominated", None),
    ]
    assert ranked[4].acer == 15


def test_each_subset_is_optimised_with_the_others_off():
    pytest.importorskip("casadi")
    model = compartml.parse(
        """
        population human: S, I
        population fly: U, W
        control a = 0.1 in [0, 0.2]
        control b = 0.1 in [0, 0.5]
        force onto_humans = (1 - a - b) * W / fly
        force onto_flies = I
        flow infection: S -> I at onto_humans
        flow: U -> W at onto_flies
        infected I, W
        flow: W -> U total onto_flies * U
        initial S = 100, U = 100, W = 100
        """
    )
    # Control is so cheap that each is used in full.
    result = model.compare_strategies("infection + 3 * a + b", until=1, starts=1, mesh=4)
    assert [each.name for each in result.strategies] == ["no control", "a", "b", "a + b"]
    for strategy, effort, cost in zip(result.strategies, (0, 0.2, 0.5, 0.7), (0, 0.6, 0.5, 1.1), strict=True):
        averted = 100 * (math.exp((effort - 1) / 2) - math.exp(-1 / 2))
        assert (strategy.averted, strategy.cost) == pytest.approx((averted, cost), rel=1e-5)
    assert result.strategies[1].status == "dominated"
    assert "`human`" in result.counted
    assert len(result.plot().axes) == 1
