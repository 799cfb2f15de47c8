"""Calls and puts. A list of them is data, so that another mix of the same shape needs no new compilation."""

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import jax
import numpy as np
from jax import lax

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.errors import InputError, choice

# A call is marked by this and a put by its negative. `jax.grad` takes only floats, and a mark this large stays what it
# is when a program bumps or scales every leaf of a contract.
_MARK = 1e30
_WORDS = np.array(["put", "call"], dtype=object)


def _nested_tuple(words: np.ndarray) -> tuple[Any, ...]:
    return tuple(words.tolist() if words.ndim == 1 else map(_nested_tuple, words))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Kinds:
    """One `word` for every option, which adds no leaf to a contract; or else `marks`, one for each."""

    word: str | None = field(metadata={"static": True})
    marks: Numeric = None
    # The shape of the marks as they were given, and after `spread_over`.
    shapes: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, given: Any) -> "Kinds":
        if isinstance(given, Kinds):
            return cls(given.word, given._as_given())
        try:
            words = np.asarray(given)
        except ValueError:
            raise InputError(f"kind must be call, put or a rectangular list of them, not {given!r}") from None
        if words.ndim == 0:
            choice("kind", str(words), ("call", "put"))
            return cls(str(words))
        try:
            calls, puts = words == "call", words == "put"
        except TypeError:
            # A missing value of pandas cannot be compared.
            return cls.of(words.astype(str))
        for word in words[~(calls | puts)][:1]:
            choice("kind", str(word), ("call", "put"))
        return cls(None, (calls - 0.5) * (2 * _MARK))

    @classmethod
    def of_signs(cls, signs: np.ndarray) -> "Kinds":
        return cls(None, signs * _MARK)

    def spread_over(self, shape: tuple[int, ...]) -> "Kinds":
        """Repeat the marks along the leading axes of the other fields' shape, so that `vmap` can take those away."""
        given = np.shape(self.marks)
        if not shape or (len(given) == len(shape) and given[0] == shape[0]):
            return self
        spread = shape[: max(len(shape) - len(given), 1)] + given
        return replace(self, marks=namespace(self.marks).broadcast_to(self.marks, spread), shapes=(given, spread))

    def _as_given(self) -> Numeric:
        if not self.shapes or np.shape(self.marks) != self.shapes[1] or 0 in self.shapes[1]:
            return self.marks
        return self.marks[(0,) * (len(self.shapes[1]) - len(self.shapes[0]))]

    def signs(self) -> Numeric:
        """1 for a call and -1 for a put; NaN where a mark has been wiped, as in a gradient."""
        if self.word is not None:
            return np.float64(1 if self.word == "call" else -1)
        marks, xp = self._as_given(), namespace(self.marks)
        marks = xp.asarray(marks)
        return xp.where(abs(marks) > 1, 2.0 * (marks > 0) - 1, np.nan)

    def words(self) -> Any:
        """The word, or tuples of them. Marks that are unknown or wiped have none, and are returned as they are."""
        if self.word is not None:
            return self.word
        if not isinstance(self.marks, np.ndarray | np.floating | jax.Array):
            return self
        # Under `grad` alone the values are still known.
        known = replace(self, marks=lax.stop_gradient(self.marks)) if is_traced(self.marks) else self
        if is_traced(known.marks) or np.isnan(signs := known.signs()).any():
            return self
        words = _WORDS[(signs > 0).astype(int)]
        return words if isinstance(words, str) else _nested_tuple(words)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        """A comparison that was simply false would read every call as a put."""
        raise InputError(
            "a list of kinds is data, and has no words under jit or vmap or in a gradient; "
            "read `kind` from the contract outside the transformation"
        )

    __eq__ = __array__ = __iter__ = __getitem__ = __len__ = _refuse
