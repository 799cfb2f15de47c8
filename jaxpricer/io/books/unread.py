"""Columns that are not read, and yet look as if they would change a price. Rows that fill one are not priced."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import polars as pl

from jaxpricer.io.books.dated import ASIANS, VARIANCE_SWAP
from jaxpricer.io.books.names import FALLBACKS, PAIRED, Names
from jaxpricer.io.books.parser import LEVELS, Parser, of_spot_column
from jaxpricer.io.books.sizes import SIDES
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.tables import term_words
from jaxpricer.io.tables.headers import header_key, header_keys, header_words
from jaxpricer.io.tables.term_words import SAYS_NONE, Term, advice_on, has_word, term_named

_OF_TAX_OR_TENOR = {"term", "tax", "period", "holding", "tenor", "horizon", "gain", "dated", "bucket", "rating"}
_LABELS = ("underlying", "side", "days")
# Under these headers even "no" is a term: an option that is not European is American, and likewise for knock-ins.
_EITHER_OR = re.compile(r"knock\w*|k[io]|european")
_STARTS = header_keys("start start_date effective_date strike_date")
_PAYMENTS = header_keys("pay_date payment_date settlement_date settle_date delivery_date")
# A trade may take effect this many years after it is made, or pay as long after it expires, and still be a plain one.
_SETTLEMENT_LAG = 7 / 365
_INITIAL_LEVEL = re.compile(r"(initial|ref|reference|start|trade|entry|fixing)(spot|level|fixing|underlying\w*)\w*")
# Under such a header, a cell that has only the words of a term sheet may say that a row is more than a call or a put.
_DESCRIBING = re.compile(
    r"product|structure|payoff|kind|type|subtype|class|category|family|flavou?r|feature|description|instrument|strategy"
    r"|direction"
)
_IS_ASIAN, _IS_SWAP = pl.col("type").is_in(ASIANS), pl.col("type") == VARIANCE_SWAP
_IS_NOTE = pl.col("type") == "autocall"
_NEVER_KNOCKS_IN = pl.col("knocked_in").ne_missing("yes") & ~_IS_NOTE
_NO_BARRIER = pl.all_horizontal(pl.col("barrier_lower", "barrier_upper").is_null()) & _NEVER_KNOCKS_IN
_HAS_NO_PAST = (_IS_ASIAN | _IS_SWAP) & pl.all_horizontal(pl.col("past_fixings", "elapsed").is_null())
_FIRST_FIXING = pl.col("fixing_times").list.eval(pl.element().filter(pl.element().is_finite())).list.min()
# Headers that are harmless on other rows, each with the rows on which it must be read.
_TERMS_OF_SOME = {
    re.compile(r"(vega|var|variance)(notional|amount)"): _IS_SWAP & pl.col("payout").is_null(),
    re.compile(r"(reali[sz]ed|accrued)var(iance)?|dayselapsed|elapseddays|running(average|avg)"): _HAS_NO_PAST,
}
# Likewise on a note: the words of its term sheet.
_OF_A_NOTE = re.compile(
    r"(no|non|first|issuer)?calls?|nc|lockout|coupons?|cpn|protect\w*|capital|airbag|guarantee\w*|freq\w*"
)
# For the words that describe each kind of contract, the rows that lack its terms.
_OTHER_CONTRACTS = {
    r"lookback|cliquet|quanto|basket|chooser|compound|capped": pl.lit(True),
    r"asian|average": ~_IS_ASIAN,
    r"geometric": pl.col("average").ne_missing("geometric"),
    r"average.?strike|floating": pl.col("strike_type").ne_missing("floating"),
    r"forward.?start": pl.col("start_time").is_null(),
    r"digital|binary|touch": pl.col("type").is_in(["call", "put"]),
    r"barrier|\bout\b|knock|\bko\b|\b[du]o[cp]\b": _NO_BARRIER,
    r"(knock|and|up|down).?in\b|\bki\b|^in$|\b[du]i[cp]\b": pl.col("knock").is_null() & _NEVER_KNOCKS_IN,
    r"\bamer|bermudan": pl.col("style").is_null() & pl.col("exercise_times").is_null(),
}
_TERM_SHEET = (
    r"(?i)^(?:[\W\d_]|asian|average|rate|price|strike|arithmetic|geometric|floating|lookback|cliquet|quanto|basket|chooser"
    r"|compound|capped|forward|start|digital|binary|one|no|touch|double|reverse|barrier|knock|and|up|down|in|out|k[io]"
    r"|[du][io][cp]|american|amer|bermudan|european|style|call|put|option|s\b|fx|equity option|otc)+$"
)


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
    spare |= {*header_keys(FALLBACKS["ex date"]), *_STARTS, *_PAYMENTS}
    meanings = {name: columns[0][0] for name, columns in known.meanings.items() if columns[0][0] not in _LABELS}
    refusals = {}
    for at, header in enumerate(map(str.strip, headers)):
        # A looser name for a column that is already there says nothing new. But rf may be a foreign rate.
        key = known.key(header)
        is_repeat = key in spare or (key in known.meanings and key not in ("rf", "rd", "dividend", "div"))
        if at in positions.values() or not key or is_repeat or term_words.is_harmless(header):
            continue
        meant = meanings.get(term_words.misspelling_of(key, meanings) or "")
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
        if words & {"short", "sell"} and words <= SIDES.keys():
            refusals[at] = f"the column {header!r} may mark short rows; {advice_on(header, 'side')}"
    return refusals


def where_filled(refusals: Mapping[int, str], headers: Sequence[str], rows: pl.DataFrame) -> pl.Series:
    """For each row, what to say of the first such column that it fills."""

    def is_filled(at: int) -> pl.Series:
        text = cells.as_text(rows[str(at)])
        return text.is_not_null() if has_word(_EITHER_OR, header_words(headers[at])) else ~text.str.contains(SAYS_NONE)

    said = (pl.when(is_filled(at)).then(pl.lit(text)) for at, text in refusals.items())
    return rows.with_columns(refusal=pl.coalesce(*said, pl.lit(None, pl.String)))["refusal"]


def other_contracts(
    headers: Sequence[str], positions: Mapping[str, int], rows: pl.DataFrame, parser: Parser
) -> Iterator[pl.Expr]:
    """Messages for rows that an unread column describes as, say, a barrier option, but that lack such terms."""
    for at, header in enumerate(map(str.strip, headers)):
        if at in positions.values() and at != positions.get("asset_class"):
            continue
        yield from _other_dates_and_levels(header, rows[str(at)], parser)
        if not has_word(_DESCRIBING, [*header_words(header), header_key(header)]):
            continue
        text = cells.as_text(rows[str(at)])
        is_term_sheet = text.str.contains(_TERM_SHEET) & (text != "KO")  # which is a ticker too
        for pattern, is_lacking in _OTHER_CONTRACTS.items() if is_term_sheet.any() else ():
            reason = f"', which the row's terms do not make; fill those, or {advice_on(header)}"
            says = is_term_sheet & text.str.contains(f"(?i){pattern}")
            yield pl.when(is_lacking & says).then(f"{header} is '" + text.str.head(40) + reason)


def _other_dates_and_levels(header: str, column: pl.Series, parser: Parser) -> Iterator[pl.Expr]:
    key = header_key(header)

    def refusal(rows: pl.Expr, reason: str) -> pl.Expr:
        return pl.when(rows).then(pl.lit(f"{header} {reason}, or give --ignore {term_words.quoted(header)}"))

    for pattern, rows in _TERMS_OF_SOME.items():
        if pattern.fullmatch(key):
            yield refusal(
                rows & cells.as_text(column).is_not_null(), "is not read; docs/averages.md lists the columns to fill"
            )
    if has_word(_OF_A_NOTE, header_words(header)) and not term_words.is_harmless(header):
        is_stated = ~cells.as_text(column).str.contains(SAYS_NONE)
        yield refusal(_IS_NOTE & is_stated, "is not read; docs/notes.md lists the columns to fill")
    if key in (*_STARTS, *_PAYMENTS) and parser.now:
        years = pl.lit(schedules.parse_expiries(column, parser.spelling, schedules.start_of_day(parser.now))["value"])
        if key in _STARTS:
            starts_then = pl.col("start_time").is_not_null() | (_IS_ASIAN & (years - _SETTLEMENT_LAG < _FIRST_FIXING))
            reason = "is after the valuation date; give start_time for a forward start, or list an Asian's fixing_times"
            yield refusal((years > _SETTLEMENT_LAG) & ~starts_then.fill_null(False), reason)
            # If only the end of its life is averaged, the first fixing is further away than a schedule's could be.
            is_tail = _IS_ASIAN & (pl.col("fixing_times").list.diff().list.max() + _SETTLEMENT_LAG < _FIRST_FIXING)
            has_begun = years < -_SETTLEMENT_LAG
            reason = "is before the valuation date; give past_fixings, or elapsed with what has been realised"
            yield refusal(has_begun & _HAS_NO_PAST & ~is_tail.fill_null(False), reason)
            reason = "is before the valuation date, and a percentage is of today's spot; write the levels as prices"
            yield refusal(has_begun & pl.any_horizontal(map(of_spot_column, LEVELS)), reason)
        else:
            reason = "is long after the expiry, when the option is taken to pay; correct it"
            yield refusal(years > pl.col("maturity") + _SETTLEMENT_LAG, reason)
    elif _INITIAL_LEVEL.fullmatch(key):
        level, has_percentages = (
            pl.lit(cells.parse_numbers(column, parser.spelling)["value"]),
            pl.any_horizontal(map(of_spot_column, LEVELS)),
        )
        rows = has_percentages & level.ne_missing(pl.col("spot")) & cells.as_text(column).is_not_null()
        yield refusal(rows, "is not read, and a percentage is of today's spot; write the levels as prices")
        rows = _IS_NOTE & ~has_percentages.fill_null(False) & (level != pl.col("strike"))
        yield refusal(rows, "differs from the strike, which is a note's initial spot; make them agree")
