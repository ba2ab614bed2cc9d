import pytest

import compartml


def test_a_sensitivity_of_zero_is_shown_though_the_compartment_starts_empty():
    # B = 1 - exp(-k t) has nothing to do with q.
    model = compartml.parse("""
        compartment A, B, C
        parameter k = 1, q = 1
        flow: A -> B at k
        flow: C -> outside at q
        initial A = 1, C = 1
    """)
    result = model.sensitivity([0, 1, 2], parameters=["q"], normalize="full", backend="numpy")
    assert result.document()[0].rows[0][1:] == pytest.approx([0, 0, -2])
