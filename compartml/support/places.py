"""Where bundled files and the per-user cache are."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(folder: str) -> Path:
    """`models` or `codegen`: inside the package in a wheel, beside it in a checkout."""
    inside = _PACKAGE / folder
    return inside if inside.is_dir() else _PACKAGE.parent / folder


def cache_directory() -> Path:
    """The per-user cache. It may not exist yet, and may not be writable."""
    if chosen := os.environ.get("COMPARTML_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("compartml", appauthor=False)
