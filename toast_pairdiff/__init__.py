"""Unbiased CMB polarization maps by pair differencing, as a TOAST 3 plugin."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

__version__ = version("toast_pairdiff")

# Imported on first use, so that the analysis tools start neither TOAST nor MPI.
_PUBLIC_MODULES = ("ops", "steps")


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return [
            public
            for module in _PUBLIC_MODULES
            for public in import_module(f"{__name__}.{module}").__all__
        ]
    # Operators are capitalized; anything else may be a submodule that is being imported.
    if name[0].isupper() or name.startswith("setup_") or name in _STEP_NAMES:
        module = import_module(f"{__name__}.{'ops' if name[0].isupper() else 'steps'}")
        if name in module.__all__:
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_STEP_NAMES: tuple[str, ...] = ()
