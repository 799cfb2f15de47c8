"""Check that what a contract's `terms` returns is well made, since the engines take that on trust."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxpricer.contracts.base import Contract
from jaxpricer.contracts.kinds import Kinds
from jaxpricer.declarations.parameter import Form
from jaxpricer.declarations.record import numbers
from jaxpricer.errors import InputError
from jaxpricer.pieces import Exercise, KnockIn, KnockOut, Pay, Payoff, Redeem, Terms
from jaxpricer.pieces.pytree import is_one_array


def terms_of(contract: Contract) -> Terms:
    kind = type(contract)
    # The structure of the terms may depend only on a contract's words, and on which of its fields are absent.
    form = tuple([value if type(value) is str else value is None for value in vars(contract).values()])
    if form not in _forms_that_passed(kind):
        # Inspect only the first contract, since in a batch one number for each contract looks like a list of dates.
        first = {
            one.column: Kinds("call") if one.form is Form.KIND else value[(0,) * (np.ndim(value) - one.list_axes)]
            for one, value in numbers(contract)
            if np.size(value)
        }
        is_one_contract = len(first) == len([*numbers(contract)])
        if fault := _find_fault(kind.from_fields(contract.fields() | first).terms(), is_one_contract):
            raise InputError(f"in the terms of {kind.__name__}, {fault}")
        if is_one_contract:
            _forms_that_passed(kind).add(form)
    return contract.terms()


@lru_cache(maxsize=256)
def _forms_that_passed(kind: Any) -> set[tuple[str | bool, ...]]:
    return set()


def _find_fault(terms: Any, is_one_contract: bool) -> str | None:
    if not isinstance(terms, Terms):
        return f"the result must be a pieces.Terms, not {terms!r}"
    if not isinstance(terms.events, list | tuple) or not all(isinstance(one, Pay | Redeem) for one in terms.events):
        return f"events must be a list of Pay and Redeem, not {terms.events!r}"
    for payoff in (terms.payoff, *(event.payoff for event in terms.events)):
        if not isinstance(payoff, Payoff):
            return f"a payoff must be made by functions such as pieces.fixed and pieces.above, not be {payoff!r}"
    if any(isinstance(event, Redeem) and not event.payoff.parts()[0] for event in terms.events):
        return "a Redeem acts only in the steps of its payoff; to end the contract at any spot, use above(0.0, cash=)"
    if not isinstance(terms.barrier, KnockIn | KnockOut | None):
        return f"barrier must be a KnockOut or a KnockIn, not {terms.barrier!r}"
    if not isinstance(terms.exercise, Exercise | None):
        return f"exercise must be an Exercise, not {terms.exercise!r}"
    scalars = (terms.maturity, terms.strike, terms.notional)
    if any(isinstance(value, Payoff | KnockIn | KnockOut | Exercise) for value in scalars):
        return (
            "the payoff is followed by three numbers, maturity, strike and notional; give the other pieces by keyword"
        )
    if not is_one_contract:
        return None
    for times in terms.dates():
        if len(_shape(times)) != 1 or not _shape(times)[0]:
            return "times must be a list of at least one date; for a single one, write time[..., None]"
    undated = terms.with_dates(lambda _: np.zeros(()))  # type: ignore[arg-type,return-value]
    if any(_shape(value) for value in jax.tree.leaves(undated, is_leaf=is_one_array)):
        return "one contract must have one number for each level and amount; declare what varies with parameter"
    return None


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value), *_shape(value[0] if value else 0.0)) if isinstance(value, list | tuple) else np.shape(value)
