"""Price a part's rows, and hold each against its reference."""

import hashlib
import pickle
import warnings
from dataclasses import dataclass

import numpy as np

import jaxpricer as jp
from experiments.sweep.parts import FOLDER

# A row goes on to the next reference if it is further than this share of its tolerance from the last.
_NEAR = 0.5
# The marks to pass: the worst `ok` row in tolerances, and the shares of them beyond it and of ordinary rows flagged.
MOST_ERROR, MOST_BEYOND, MOST_FLAGGED = 3.0, 0.01, 0.005


@dataclass(frozen=True)
class Outcome:
    """For each row. The error and its estimate are in tolerances."""

    regime: np.ndarray
    ok: np.ndarray
    error: np.ndarray
    estimate: np.ndarray

    @classmethod
    def joined(cls, outcomes):
        return cls(*map(np.concatenate, zip(*(vars(one).values() for one in outcomes), strict=True)))

    @property
    def worst(self):
        """NaN if a reference is."""
        return self.error[self.ok].max(initial=0.0)

    @property
    def beyond(self):
        return np.mean(self.error[self.ok] > 1)

    def flagged(self, regime):
        return np.mean(~self.ok[self.regime == regime]) if regime in self.regime else None

    @property
    def passes(self):
        return self.worst <= MOST_ERROR and self.beyond < MOST_BEYOND and (self.flagged("ordinary") or 0) < MOST_FLAGGED


def _remembered(reference, rows, wanted):
    """References take most of the time, so each is kept under its inputs. Delete the folder to have them afresh."""
    inputs = pickle.dumps((getattr(reference, "__name__", repr(reference)), rows.terms, rows.parameters, rows.market))
    grid = b"" if rows.parameters else np.asarray(rows.model.spots).tobytes()
    path = FOLDER / "references" / f"{hashlib.sha256(inputs + grid).hexdigest()[:24]}.npy"
    known = np.load(path) if path.exists() else np.full(len(rows), np.nan)
    if len(missing := np.flatnonzero(wanted & np.isnan(known))):
        known[missing] = reference(rows.take(missing))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, known)
    return known


def judge(part, seed=0):
    rows = part.rows(seed)
    with warnings.catch_warnings(action="ignore"):
        found = jp.evaluate(*rows.inputs(), engine=part.engine, accuracy=part.accuracy)
        price, estimate, ok = map(np.asarray, found)
        allowed, error, wanted = part.tolerance * rows.size, np.full(len(rows), np.nan), ok
        for reference in part.references:
            error = np.where(wanted, abs(price - _remembered(reference, rows, wanted)) / allowed, error)
            wanted = ok & ~(error < _NEAR)
    return Outcome(rows.regime, ok, error, estimate / allowed)
