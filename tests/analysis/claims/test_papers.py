import pytest

import compartml


@pytest.mark.parametrize("name", ["handari2023", "aldila2021", "adewale2017", "marom2023", "aldila2022"])
def test_each_claim_holds_and_each_erratum_fails(name):
    result = compartml.load(name).verify()
    assert [(each.label, each.holds, each.hint) for each in result.claims if not each.passed] == []
    assert sum(not each.is_erratum for each in result.claims) >= 10
    assert "Passed" in str(result)
    assert "<math" in result._repr_html_()
