"""Reading and writing models in other formats."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from compartml.model.core import ModelCore

if TYPE_CHECKING:
    from compartml.model import Model


class Exchanging(ModelCore):
    def to_sbml(self) -> str:
        """The model as SBML Level 3 Version 2, with its strata spelled out. Needs the `sbml` extra.

        Scenarios, claims and quantities are not written. Anything else that is left out gets a warning.
        """
        from compartml.interchange.exporting.writing import export_definition

        exported = export_definition(self._definition)
        for caveat in exported.caveats:
            warnings.warn(caveat, stacklevel=2)
        return exported.text


def import_sbml(path: str | os.PathLike[str], *, infected: str | Iterable[str] = ()) -> Model:
    """Read an SBML file. Needs the `sbml` extra.

    With the ids of the `infected` species, forces are proposed, and a warning lists them for you to check.
    Raises `InputError` for what a model cannot express.
    """
    from compartml.interchange.importing.imported import import_file
    from compartml.model import Model

    imported = import_file(path, [infected] if isinstance(infected, str) else infected)
    for warning in imported.warnings():
        warnings.warn(warning, stacklevel=2)
    return Model(imported.definition)
