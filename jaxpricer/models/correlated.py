"""The models of a basket's assets, together."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

from jax import Array

from jaxpricer.arrays import Columns, Numeric
from jaxpricer.curves import Curve, Rule
from jaxpricer.models.base import Model


def prefix_of(asset: int) -> str:
    """What the columns of one asset's model and market begin with."""
    return f"assets_{asset}_"


class Correlated(Model):
    """It has no capability of its own. `correlation` is the whole matrix, as one list."""

    models: tuple[Model, ...]
    correlation: Numeric

    name: ClassVar[str] = "basket"

    @classmethod
    def of(cls, models: Sequence[Model], correlation: Numeric) -> Self:
        return cls.from_fields({"models": tuple(models), "correlation": correlation})

    @property
    def matrix(self) -> Numeric:
        return self.correlation.reshape(*self.correlation.shape[:-1], len(self.models), len(self.models))

    def fields(self) -> Columns:
        return {"correlation": self.correlation} | {
            prefix_of(asset) + column: value
            for asset, model in enumerate(self.models)
            for column, value in model.fields().items()
        }

    def pillars(self) -> list[Array]:
        return [times for model in self.models for times in model.pillars()]

    def with_curves(self, change: Callable[[Curve, Rule], Any]) -> Self:
        return self.of([model.with_curves(change) for model in self.models], self.correlation)

    def in_normal_form(self) -> Self:
        return self.of([model.in_normal_form() for model in self.models], self.correlation)
