"""Choosing two parameters and their ranges for a map of who wins, for those who name none."""

from __future__ import annotations

from compartml.analysis.bifurcation.choice import range_through_threshold, transmission_parameter
from compartml.analysis.equilibria.system import autonomous
from compartml.language.definition import Definition
from compartml.support.errors import AnalysisError


def require_strains(definition: Definition) -> None:
    if len(definition.strains) < 2:
        raise AnalysisError(
            "Invasion needs two strains or more, declared as in `strain vivax: I2, V2`. For one infection, "
            "`threshold` with two `--vary` maps where it can spread."
        )


def telling_ranges(definition: Definition) -> dict[str, tuple[float, float]]:
    """For each of the first two strains, its own parameter of transmission, through its threshold."""
    require_strains(definition)
    definition, (first, second, *_) = autonomous(definition), definition.strains
    names = {
        own: transmission_parameter(definition, own, other)
        for own, other in ((first, second), (second, first))
    }
    if names[first] == names[second]:
        raise AnalysisError(
            "The strains have no parameters of their own. Name two, with ranges, with `--vary`."
        )
    return {name: range_through_threshold(definition, name, strain) for strain, name in names.items()}
