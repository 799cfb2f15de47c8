"""The names that "Adding a model" used in version 0.1.0. New code declares its fields with `jaxpricer.parameter`."""

from dataclasses import replace
from typing import Any

import equinox as eqx

from jaxpricer.arrays import Numeric, as_number
from jaxpricer.declarations.parameter import Parameter
from jaxpricer.declarations.record import declared
from jaxpricer.models import Bates, BlackScholes

__all__ = ["Numeric", "number"]


def number(name: str, **options: Any) -> Any:
    """A numeric field. It has the range of the built-in parameter with its column, and is fitted like its namesake."""
    metadata = options.pop("metadata", {})
    declaration = Parameter(name, column=metadata.get("column", ""))
    for known in (*declared(BlackScholes), *declared(Bates)):
        if known.column == (declaration.column or name):
            declaration = replace(declaration, valid=known.valid)
        if known.name == name:
            declaration = replace(declaration, bounds=known.bounds, start=known.start)
    return eqx.field(
        converter=lambda value: None if value is None and options.get("default", 0) is None else as_number(value, name),
        metadata={**metadata, "parameter": declaration},
        **options,
    )
