"""Rows whose unread cells show that they lack a term, as when a `product` says "Asian" of a plain call."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from jaxpricer.io.books.dated import ASIANS, CLIQUET, LOOKBACKS, VARIANCE_SWAP, WITH_FIXINGS
from jaxpricer.io.books.parser import LEVELS, Parser, of_spot_column
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.tables import term_words
from jaxpricer.io.tables.headers import header_key, header_keys, header_words
from jaxpricer.io.tables.term_words import SAYS_NONE, advice_on, has_word

STARTS = header_keys("start start_date effective_date strike_date")
PAYMENTS = header_keys("pay_date payment_date settlement_date settle_date delivery_date")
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
_HAS_NO_PAST = pl.col("type").is_in(WITH_FIXINGS) & pl.all_horizontal(
    pl.col("past_fixings", "elapsed", "running_extreme").is_null()
)
_FIRST_FIXING = pl.col("fixing_times").list.eval(pl.element().filter(pl.element().is_finite())).list.min()
_IS_LIVE_BARRIER = ~_NO_BARRIER & pl.col("knocked_in").is_null()
_MAY_BE_ON_A_FUTURE = pl.all_horizontal(pl.col("underlying_type", "forward", "dividend_yield").is_null())
_KNOCKED = "give knocked_in, and remove a trade that has knocked out"
_OF_AVERAGES = "docs/averages.md lists the columns to fill"


class _UnreadTerm(NamedTuple):
    """A column that is harmless on other rows. The header's key and the cell are matched by regular expressions."""

    header: str
    rows: pl.Expr
    advice: str
    cell: str = "."


_UNREAD_TERMS = (
    _UnreadTerm(r"(vega|var|variance)(notional|amount)", _IS_SWAP & pl.col("payout").is_null(), _OF_AVERAGES),
    _UnreadTerm(
        r"(reali[sz]ed|accrued)(var(iance)?|returns?)|dayselapsed|elapseddays|running(average|avg|(max|min)(imum)?)"
        r"|(max|min)(imum)?sofar|(high|low)(est)?sofar|lockedin\w*",
        _HAS_NO_PAST,
        _OF_AVERAGES,
    ),
    _UnreadTerm(
        r"\w*(status|state|event)",
        _IS_LIVE_BARRIER,
        _KNOCKED,
        r"^(barrier )?(knocked|triggered|breached|hit|touched|k[io]\b)",
    ),
    _UnreadTerm(
        r"(k[io]|knock\w*|barrier)(status|state)|(is|barrier)?(triggered|breached|hit)",
        _IS_LIVE_BARRIER,
        _KNOCKED,
        r"^(y|yes|t|true|1)$",
    ),
    _UnreadTerm(
        r"vol\w*(type|convention|quote|basis|model)",
        pl.lit(True),
        "give a lognormal vol",
        r"^(normal|bachelier|bp|abs|shifted)",
    ),
    _UnreadTerm(
        r"(product|contract)(type|class)?",
        _MAY_BE_ON_A_FUTURE,
        "give underlying_type",
        r"\bfutures? opt|\bopt\w* on fut|^fop$",
    ),
    _UnreadTerm(
        r"(contract|delivery|futures?)month",
        _MAY_BE_ON_A_FUTURE & pl.col("vol").is_not_null() & pl.col("mark").is_null(),
        "give underlying_type",
    ),
)
# On a note, a header with any of the words of its term sheet must be read.
_OF_A_NOTE = re.compile(
    r"(no|non|first|issuer)?calls?|nc|lockout|coupons?|cpn|protect\w*|capital|airbag|guarantee\w*|freq\w*"
)
# For the words that describe each kind of contract, the rows that lack its terms.
_OTHER_CONTRACTS = {
    r"quanto|basket|chooser|compound": pl.lit(True),
    r"lookback": ~pl.col("type").is_in(LOOKBACKS),
    r"cliquet|capped": pl.col("type") != CLIQUET,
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


def messages(
    headers: Sequence[str], positions: Mapping[str, int], rows: pl.DataFrame, parser: Parser
) -> Iterator[pl.Expr]:
    """Messages for rows that an unread column describes as, say, a barrier option, but that lack such terms."""
    for at, header in enumerate(map(str.strip, headers)):
        if at in positions.values() and at != positions.get("asset_class"):
            continue
        yield from _by_header(header, rows[str(at)], parser)
        if not has_word(_DESCRIBING, [*header_words(header), header_key(header)]):
            continue
        text = cells.as_text(rows[str(at)])
        is_term_sheet = text.str.contains(_TERM_SHEET) & (text != "KO")  # which is a ticker too
        for pattern, is_lacking in _OTHER_CONTRACTS.items() if is_term_sheet.any() else ():
            reason = f"', which the row's terms do not make; fill those, or {advice_on(header)}"
            says = is_term_sheet & text.str.contains(f"(?i){pattern}")
            yield pl.when(is_lacking & says).then(f"{header} is '" + text.str.head(40) + reason)


def _by_header(header: str, column: pl.Series, parser: Parser) -> Iterator[pl.Expr]:
    key = header_key(header)

    def refusal(rows: pl.Expr, reason: str) -> pl.Expr:
        return pl.when(rows).then(pl.lit(f"{header} {reason}, or give --ignore {term_words.quoted(header)}"))

    for term in (term for term in _UNREAD_TERMS if re.fullmatch(term.header, key)):
        yield refusal(term.rows & cells.as_text(column).str.contains(f"(?i){term.cell}"), f"is not read; {term.advice}")
    if has_word(_OF_A_NOTE, header_words(header)) and not term_words.is_harmless(header):
        is_stated = ~cells.as_text(column).str.contains(SAYS_NONE)
        yield refusal(_IS_NOTE & is_stated, "is not read; docs/notes.md lists the columns to fill")
    if key in (*STARTS, *PAYMENTS) and parser.now:
        years = pl.lit(schedules.parse_expiries(column, parser.spelling, schedules.start_of_day(parser.now))["value"])
        if key in STARTS:
            starts_then = pl.col("start_time").is_not_null() | (_IS_ASIAN & (years - _SETTLEMENT_LAG < _FIRST_FIXING))
            reason = "is after the valuation date; give start_time for a forward start, or list an Asian's fixing_times"
            yield refusal((years > _SETTLEMENT_LAG) & ~starts_then.fill_null(False), reason)
            # If only the end of its life is averaged, the first fixing is further away than a schedule's could be.
            is_tail = _IS_ASIAN & (pl.col("fixing_times").list.diff().list.max() + _SETTLEMENT_LAG < _FIRST_FIXING)
            has_begun = years < -_SETTLEMENT_LAG
            reason = (
                "is before the valuation date; give past_fixings, running_extreme, or elapsed with what is realised"
            )
            fixes_later = is_tail.fill_null(False) | (pl.col("window_start") > 0).fill_null(False)
            yield refusal(has_begun & _HAS_NO_PAST & ~fixes_later, reason)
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
