"""Unbiased CMB polarization maps by pair differencing, as a TOAST 3 plugin.

The operators of `toast_pairdiff.ops` and the workflow steps of `toast_pairdiff.steps` are
attributes of this package. They are imported on first use, so that the analysis tools start
neither TOAST nor MPI.
"""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

__version__ = version("toast_pairdiff")

_PUBLIC_MODULES = (".ops", ".steps")


def _public_names() -> list[str]:
    return [name for module in _PUBLIC_MODULES for name in import_module(module, __name__).__all__]


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return _public_names()
    # `from . import analysis` asks here before it imports the submodule, and tools probe for
    # private names: neither should import TOAST.
    if name.isidentifier() and not name.startswith("_"):
        if find_spec(f".{name}", __name__) is not None:
            return import_module(f".{name}", __name__)
        for module_name in _PUBLIC_MODULES:
            module = import_module(module_name, __name__)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_public_names()})
