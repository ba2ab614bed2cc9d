import pytest

from compartml.simulation.toolchain import compilers

NEEDS_COMPILER = pytest.mark.skipif(not list(compilers()), reason="needs a C compiler")


@pytest.fixture(params=[pytest.param("c", marks=NEEDS_COMPILER), "numpy"])
def backend(request):
    return request.param
