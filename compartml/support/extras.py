"""Late import of optional packages."""

import importlib
from types import ModuleType

from compartml.support.errors import CompartmlError


def install_command(extra: str) -> str:
    return f'pip install "compartml[{extra}]"'


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it. `purpose` starts the sentence: "SBML import"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CompartmlError(
            f"{purpose} needs the '{extra}' extra ({error}). Install it with: {install_command(extra)}"
        ) from error
