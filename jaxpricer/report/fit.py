"""The report of a calibration."""

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxpricer.calibration.results.fit import Fit
from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.report.densities import Density, densities
from jaxpricer.report.page import render
from jaxpricer.schedules import DAYS_PER_YEAR

_MOST_SMILES, _COLUMNS = 24, 4
# Densities and rows of a grid are drawn for this many expiries.
_MOST_CURVES, _DENSITY_COLUMNS = 6, 3
# A density is drawn where it is above this share of its peak.
_VISIBLE = 2e-3
# A grid is sampled at this many spots for each expiry, and a few extreme values may run off the ends of its colours.
_SAMPLES, _COLOURED_SHARE = 120, 0.99
# A lone strike still has a row to draw: this many standard deviations on each side of the forward.
_LEAST_REACH = 1.0
_TITLES = {"black_scholes": "Black-Scholes", "local_vol": "Local vol", "heston_slv": "Heston SLV"}


def _labelled(figure: Figure, maturities: list[float], across: str, up: str) -> Figure:
    """Label a figure that has a panel for each expiry."""
    for axes, maturity in zip(figure.axes, maturities, strict=True):
        axes.set_title(f"{DAYS_PER_YEAR * maturity:.1f} days", fontsize=9)
        axes.tick_params(labelsize=7)
        axes.locator_params(nbins=4)
    figure.axes[0].legend(fontsize=7)
    figure.supxlabel(across, fontsize=9)
    figure.supylabel(up, fontsize=9)
    return figure


def _smiles(expiries: list[pl.DataFrame]) -> Figure:
    columns, rows = min(len(expiries), _COLUMNS), -(-len(expiries) // _COLUMNS)
    figure = Figure(figsize=(10, 0.6 + 2.1 * rows), layout="constrained")
    for at, quotes in enumerate(expiries):
        axes = figure.add_subplot(rows, columns, at + 1)
        strike, bid, ask, market, model = (
            quotes[name].to_numpy() for name in ("strike", "bid_vol", "ask_vol", "market_vol", "model_vol")
        )
        if np.isfinite(ask).any():
            axes.fill_between(strike, 100 * bid, 100 * ask, color="#a9c6e8", linewidth=0, label="bid-ask")
        axes.plot(strike, 100 * market, ".", color="#1f4e8c", markersize=3, label="market")
        axes.plot(strike, 100 * model, color="#d1495b", linewidth=1.2, label="model")
    return _labelled(figure, [quotes["maturity"][0] for quotes in expiries], "strike", "implied vol, %")


def _term_structure(table: pl.DataFrame) -> Figure:
    figure, days = Figure(figsize=(10, 3.4), layout="constrained"), DAYS_PER_YEAR * table["maturity"]
    panels = {
        "vol, %": {"atm_vol": "at the money", "variance_strike": "variance strike"},
        "vol points": {"risk_reversal": "25-delta risk reversal", "butterfly": "25-delta butterfly"},
    }
    for axes, (unit, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (column, label), colour in zip(curves.items(), ("#d1495b", "#1f4e8c"), strict=True):
            axes.plot(days, 100 * table[column].to_numpy(), ".-", color=colour, linewidth=1.2, label=label)
        axes.set(xlabel="days to expiry", ylabel=unit, xscale="log")
        _plain_ticks(axes.xaxis)
        axes.legend(fontsize=8)
    return figure


def _residuals(quotes: pl.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes, errors = figure.subplots(), 100 * (quotes["model_vol"] - quotes["market_vol"]).to_numpy()
    standard = (quotes["strike"] / quotes["forward"]).log() / (quotes["market_vol"] * quotes["maturity"].sqrt())
    limit = max(np.quantile(np.abs(errors), 0.98), 1e-6)
    points = axes.scatter(
        standard, DAYS_PER_YEAR * quotes["maturity"], c=errors, cmap="coolwarm", vmin=-limit, vmax=limit, s=18
    )
    axes.set(xlabel="ln(strike / forward), in standard deviations", ylabel="days to expiry", yscale="log")
    _plain_ticks(axes.yaxis)
    figure.colorbar(points, label="model less market, vol points")
    return figure


def _spread_out(expiries: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Pick a few expiries near a geometric series, since a chain's expiries crowd at the short end."""
    if len(expiries) <= _MOST_CURVES:
        return expiries
    logs = np.log([quotes["maturity"][0] for quotes in expiries])
    targets = np.linspace(logs[0], logs[-1], _MOST_CURVES)
    return [expiries[at] for at in np.unique(abs(logs - targets[:, None]).argmin(axis=1))]


def _steps(steps: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for at, (name, curve) in enumerate(steps.items()):
        axes, ends = figure.add_subplot(1, len(steps), at + 1), DAYS_PER_YEAR * np.asarray(curve.times)
        # Today has no place on a log scale.
        axes.stairs(curve.values, [ends[0] / 2, *ends], baseline=None, color="#d1495b", linewidth=1.5)
        axes.set(title=name, xlabel="days", xscale="log")
        _plain_ticks(axes.xaxis)
    return figure


def _plain_ticks(axis: Axis) -> None:
    """Ordinary numbers on a log scale, more of them if it is short."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _quoted_spots(quotes: pl.DataFrame) -> np.ndarray:
    reach = _LEAST_REACH * quotes["market_vol"].to_numpy().min() * np.sqrt(quotes["maturity"][0])
    spots = np.append(quotes["strike"], quotes["forward"][0] * np.exp([-reach, reach]))
    return np.geomspace(spots.min(), spots.max(), _SAMPLES)


def _grid(model: WithLeverage, expiries: list[pl.DataFrame]) -> Figure:
    """Every expiry's row as a band of colour, and a few of them as curves."""
    maturities = np.array([quotes["maturity"][0] for quotes in expiries])
    spots = np.array([_quoted_spots(quotes) for quotes in expiries])
    unit, scale = (", %", 100.0) if model.table_holds_vols else ("", 1.0)
    values = scale * np.asarray(model.sample(maturities[:, None], spots))
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    surface, rows = figure.subplots(1, 2, sharex=True)
    low, high = np.quantile(values, [1 - _COLOURED_SHARE, _COLOURED_SHARE])
    norm, edges = LogNorm(0.99 * low, 1.01 * high), DAYS_PER_YEAR * np.append(maturities[0] / 2, maturities)
    for at, row in enumerate(values):
        cells = surface.pcolormesh(spots[at], edges[at : at + 2], np.sqrt(row[1:] * row[:-1])[None], norm=norm)
    surface.set(xlabel="spot", ylabel="days", yscale="log")
    _plain_ticks(surface.yaxis)
    _plain_ticks(figure.colorbar(cells, ax=surface, extend="both").ax.yaxis)

    drawn = np.searchsorted(maturities, [quotes["maturity"][0] for quotes in _spread_out(expiries)])
    for at, colour in zip(drawn, colormaps["plasma"](np.linspace(0, 0.85, len(drawn))), strict=True):
        rows.plot(
            spots[at], values[at], color=colour, linewidth=1.2, label=f"to {DAYS_PER_YEAR * maturities[at]:.1f} days"
        )
    rows.set(xlabel="spot", ylabel=model.table_title + unit, ylim=(0, None))
    rows.locator_params(axis="x", nbins=5)
    rows.legend(fontsize=7)
    return figure


def _densities(curves: list[Density]) -> Figure:
    columns, rows = min(len(curves), _DENSITY_COLUMNS), -(-len(curves) // _DENSITY_COLUMNS)
    figure = Figure(figsize=(10, 0.6 + 2.4 * rows), layout="constrained")
    for at, density in enumerate(curves):
        axes = figure.add_subplot(rows, columns, at + 1)
        axes.axvspan(*density.quoted, color="#e4edf8", linewidth=0, label="quoted strikes")
        axes.plot(density.spots, density.lognormal, ":", color="#1f4e8c", linewidth=1, label="lognormal")
        axes.plot(density.spots, density.values, color="#d1495b", linewidth=1.2, label="model")
        either = np.fmax(density.values, density.lognormal)
        axes.set_xlim(*density.spots[either > _VISIBLE * either.max()][[0, -1]])
    return _labelled(figure, [density.maturity for density in curves], "spot at expiry", "density")


def _number(value: float | None, form: str, scale: float = 1.0) -> str:
    return "-" if value is None else format(scale * value, form)


def fit_report(fit: Fit) -> str:
    """One HTML page: the model, its smiles and their term structure, its errors, and the dropped quotes."""
    if fit.quotes is None:
        raise InputError("a saved fit does not hold its quotes; calibrate again to make a report")
    expiries = fit.quotes.sort("maturity", "strike").partition_by("maturity", maintain_order=True)
    shown = [expiries[at] for at in np.unique(np.linspace(0, len(expiries) - 1, _MOST_SMILES).round().astype(int))]
    by_expiry = (
        (f"{DAYS_PER_YEAR * maturity:.1f}", f"{forward:,.4f}", f"{discount:.6f}", count, _number(error, ".3f", 100))
        for maturity, forward, discount, count, error in fit.expiries.iter_rows()
    )
    parameters = [(label, f"{value:.6g}", _number(error, ".2g")) for label, value, error in fit.estimates()]
    if fit.mixing is not None:
        parameters.append(("mixing (included in sigma)", f"{fit.mixing:.6g}", "-"))
    steps = {name: value for name, value in fit.parameters.items() if isinstance(value, Curve)}
    subject = " ".join(str(part) for part in (fit.underlying, fit.date) if part)
    name = _TITLES.get(fit.model.name) or fit.model.name.replace("_", " ").title()
    return render(
        "fit.html",
        title=f"{name} fit: {subject}" if subject else f"{name} fit",
        fit=fit,
        parameters=parameters,
        steps=steps and _steps(steps),
        grid=fit.grid and _grid(fit.grid, expiries),
        shown=len(shown),
        quoted=len(expiries),
        smiles=_smiles(shown),
        term_structure=_term_structure(fit.term_structure()),
        residuals=_residuals(fit.quotes),
        densities=_densities(densities(fit, _spread_out(expiries))),
        expiries=by_expiry,
        dividends=[(f"{DAYS_PER_YEAR * time:.1f}", f"{amount:.6g}") for time, amount in fit.dividends],
    )
