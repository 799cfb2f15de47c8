"""Columns that are not read, and yet look as if they would change a price. Rows that fill one are not priced."""

import re
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from jaxpricer.io.books.missing_terms import PAYMENTS, STARTS
from jaxpricer.io.books.names import FALLBACKS, PAIRED, Names
from jaxpricer.io.books.sizes import SIDES, names_quantity
from jaxpricer.io.columns import cells
from jaxpricer.io.tables import term_words
from jaxpricer.io.tables.headers import header_keys, header_words
from jaxpricer.io.tables.term_words import SAYS_NONE, Term, advice_on, has_word, term_named

_OF_TAX_OR_TENOR = {"term", "tax", "period", "holding", "tenor", "horizon", "gain", "dated", "bucket", "rating"}
_LABELS = ("underlying", "side", "days")
# Under these headers even "no" is a term: an option that is not European is American, and likewise for knock-ins.
_EITHER_OR = re.compile(r"knock\w*|k[io]|european")
# Today's spot, or that of the day of the trade.
_SPOTS = header_keys("spot_ref spot_reference")


def terms_that_matter(positions: Mapping[str, int], has_symbols: bool, has_model: bool, weighed: bool) -> set[Term]:
    """Which kinds of unread term could change a result. An option valued from its mark needs no yield or vol."""
    has_marks, terms = bool(positions.keys() & {"mark", "last", "bid"}), {Term.CONTRACT}
    if has_model or not has_marks:
        terms |= {Term.CARRY} if has_marks and has_symbols else {Term.CARRY, Term.MARKET}
    is_sized = "quantity" in positions and bool(positions.keys() & {"multiplier", "symbol"})
    return terms | ({Term.SIZE} if weighed and not is_sized else set())


def unread_terms(
    headers: Sequence[str], positions: Mapping[str, int], known: Names, terms: Collection[Term]
) -> dict[int, str]:
    """By position, what to say of each column that looks like one of these terms, or like a misspelling."""
    spare = {key for column, names in FALLBACKS.items() if column not in PAIRED for key in header_keys(names)}
    spare |= {*header_keys(FALLBACKS["ex date"]), *STARTS, *PAYMENTS}
    # With no basket, `initial_level` is a column of its own, and no misspelling.
    unlikely = _LABELS if "basket" in positions else (*_LABELS, "initial_spots")
    meanings = {name: columns[0][0] for name, columns in known.meanings.items() if columns[0][0] not in unlikely}
    refusals = {}
    for at, header in enumerate(map(str.strip, headers)):
        # A looser name for a column that is already there says nothing new. But rf may be a foreign rate.
        key = known.key(header)
        is_repeat = key in spare or (key in known.meanings and key not in ("rf", "rd", "dividend", "div"))
        meant = "spot" if key in _SPOTS and Term.MARKET in terms and "spot" not in positions else None
        if at in positions.values() or not key or is_repeat or (term_words.is_harmless(header) and not meant):
            continue
        if Term.SIZE in terms and "quantity" not in positions and names_quantity(header):
            meant = "quantity"
        meant = meant or meanings.get(term_words.misspelling_of(key, meanings) or "")
        if meant and meant not in positions:
            refusals[at] = f"the column {header!r} is not read, and may be {meant}; {advice_on(header, meant)}"
        elif term_named(header) in terms or (meant and Term.MARKET in terms and not term_named(header)):
            refusals[at] = f"the column {header!r} is not read, and may change the price; {advice_on(header)}"
    return refusals


def unread_sides(headers: Sequence[str], sample: pl.DataFrame, positions: Mapping[str, int]) -> dict[int, str]:
    """By position, what to say of each unread column that marks rows as short, and is not about tax or tenor."""
    refusals = {}
    for at, header in () if "side" in positions else enumerate(map(str.strip, headers)):
        if at in positions.values() or not header or header_words(header) & _OF_TAX_OR_TENOR:
            continue
        words = set(cells.as_text(sample[str(at)]).drop_nulls().str.to_lowercase().unique())
        if (words & {"short", "sell", "sold", "written"} or words == {"b", "s"}) and words <= SIDES.keys():
            refusals[at] = f"the column {header!r} may mark short rows; {advice_on(header, 'side')}"
    return refusals


def where_filled(refusals: Mapping[int, str], headers: Sequence[str], rows: pl.DataFrame) -> pl.Series:
    """For each row, what to say of the first such column that it fills."""

    def is_filled(at: int) -> pl.Series:
        text = cells.as_text(rows[str(at)])
        return text.is_not_null() if has_word(_EITHER_OR, header_words(headers[at])) else ~text.str.contains(SAYS_NONE)

    said = (pl.when(is_filled(at)).then(pl.lit(text)) for at, text in refusals.items())
    return rows.with_columns(refusal=pl.coalesce(*said, pl.lit(None, pl.String)))["refusal"]
