"""A differentiable option pricer in JAX.

Names load on first use, so that the command line can show its help without importing JAX.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

import lazy_loader

# Notes the state of the source now, so that code edited later is never cached under the wrong name.
import jaxpricer.compiling.source  # noqa: F401

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxpricer._exports import *  # noqa: F403
    from jaxpricer.contracts import *  # noqa: F403
    from jaxpricer.models import *  # noqa: F403
else:
    _load, _, _LISTED = lazy_loader.attach_stub(__name__, os.path.join(os.path.dirname(__file__), "_exports.pyi"))

    def _classes() -> dict[str, type]:
        """Every contract and model is public, so that a new one is named in one place."""
        packages = (vars(importlib.import_module(f"jaxpricer.{name}")) for name in ("contracts", "models"))
        return {name: value for package in packages for name, value in package.items() if isinstance(value, type)}

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return sorted([*_LISTED, *_classes()])
        is_class = name not in _LISTED and name[:1].isupper() and name in _classes()
        globals()[name] = value = _classes()[name] if is_class else _load(name)
        return value

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
