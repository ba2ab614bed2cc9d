"""What to call a state, from who is in it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from compartml.analysis.equilibria.system import SteadySystem
from compartml.language.definition import Definition
from compartml.symbolic.function import Floats
from compartml.symbolic.numeric import numeric_model

KINDS = ("disease-free", "one strain", "coexistence", "endemic", "extinction")


@dataclass(frozen=True)
class Title:
    name: str
    kind: str
    strains: tuple[str, ...] = ()


def strains_in(definition: Definition, state: Floats) -> tuple[str, ...]:
    """A compartment that strains share, such as that of the coinfected, tells of none of them alone."""
    model, owners = (
        numeric_model(definition),
        Counter(x for names in definition.strains.values() for x in names),
    )
    own = {s: [x for x in names if owners[x] == 1] or names for s, names in definition.strains.items()}
    return tuple(strain for strain, names in own.items() if state[model.indices(names)].any())


def title_of(definition: Definition, state: Floats) -> Title:
    model, strains = numeric_model(definition), strains_in(definition, state)
    if not state.any():
        return Title("extinction", "extinction")
    gone = [
        name for name in definition.populations if not state[model.indices(definition.members(name))].any()
    ]
    lacking = "".join(f", no {population}" for population in gone)
    if not state[model.infected].any():
        return Title("disease-free" + lacking, "disease-free")
    if len(definition.strains) < 2 or not strains:
        return Title("endemic" + lacking, "endemic", strains)
    if len(strains) == 1:
        return Title(f"{strains[0]} only{lacking}", "one strain", strains)
    among = "" if len(strains) == len(definition.strains) else " of " + " and ".join(strains)
    return Title(f"coexistence{among}{lacking}", "coexistence", strains)


def numbered(names: Sequence[str]) -> list[str]:
    """With a number after each name that is used more than once."""
    counts = Counter(names)
    return [
        f"{name} {names[: k + 1].count(name)}" if counts[name] > 1 else name for k, name in enumerate(names)
    ]


def main_compartment(system: SteadySystem, among: Sequence[int]) -> int:
    """The one that a paper would solve for and draw: the last infectious one of the first population."""
    model = system.model
    gains = model.new_infections.by_state(~system.is_infected * 1.0, system.constants + 1e-3)
    infected = [k for k in among if system.is_infected[k]]
    spreading = [k for k in infected if gains[:, k].any()] or infected
    populations = {k: model.flat.compartments[model.states[k]].population for k in spreading}
    return max((k for k in spreading if populations[k] == populations[spreading[0]]), default=-1)
