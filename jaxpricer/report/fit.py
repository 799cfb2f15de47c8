"""The report of a calibration."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from jaxpricer.calibration.result import Fit
from jaxpricer.errors import InputError
from jaxpricer.report.page import page, picture, table, tag

_MOST_SMILES, _COLUMNS = 24, 4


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
        axes.set_title(f"{365 * quotes['maturity'][0]:.1f} days", fontsize=9)
        axes.tick_params(labelsize=7)
        axes.locator_params(nbins=4)
    figure.axes[0].legend(fontsize=7)
    figure.supxlabel("strike", fontsize=9)
    figure.supylabel("implied vol, %", fontsize=9)
    return figure


def _residuals(quotes: pl.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes, errors = figure.subplots(), 100 * (quotes["model_vol"] - quotes["market_vol"]).to_numpy()
    standard = (quotes["strike"] / quotes["forward"]).log() / (quotes["market_vol"] * quotes["maturity"].sqrt())
    limit = max(np.quantile(np.abs(errors), 0.98), 1e-6)
    points = axes.scatter(standard, 365 * quotes["maturity"], c=errors, cmap="coolwarm", vmin=-limit, vmax=limit, s=18)
    axes.set(xlabel="ln(strike / forward), in standard deviations", ylabel="days to expiry", yscale="log")
    figure.colorbar(points, label="model less market, vol points")
    return figure


def _number(value: float | None, form: str, scale: float = 1.0) -> str:
    return "-" if value is None else format(scale * value, form)


def fit_report(fit: Fit) -> str:
    """One HTML page: parameters, smiles, a residual map, the error by expiry, and the quotes that were dropped."""
    if fit.quotes is None:
        raise InputError("a saved fit does not hold its quotes; calibrate again to make a report")
    expiries = fit.quotes.sort("maturity", "strike").partition_by("maturity", maintain_order=True)
    shown = [expiries[at] for at in np.unique(np.linspace(0, len(expiries) - 1, _MOST_SMILES).round().astype(int))]
    parameters = (
        (name, f"{value:.6g}", _number(fit.standard_errors.get(name), ".2g")) for name, value in fit.parameters.items()
    )
    by_expiry = (
        (f"{365 * maturity:.1f}", f"{forward:,.4f}", f"{discount:.6f}", count, _number(error, ".3f", 100))
        for maturity, forward, discount, count, error in fit.expiries.iter_rows()
    )
    paid = [(f"{365 * time:.1f}", f"{amount:.6g}") for time, amount in fit.dividends]
    sections = [
        tag("p", fit.headline()),
        *(tag("p", warning, "warning") for warning in fit.warnings),
        tag("h2", "Parameters"),
        table(("parameter", "value", "standard error"), parameters),
        tag("h2", "Smiles" if len(shown) == len(expiries) else f"Smiles ({len(shown)} of {len(expiries)} expiries)"),
        picture(_smiles(shown), "Market and model implied vols by strike, for each expiry"),
        tag("h2", "Residuals"),
        picture(_residuals(fit.quotes), "Implied-vol error by moneyness and expiry"),
        tag("h2", "Expiries"),
        table(("days", "forward", "discount factor", "quotes", "error, vol points"), by_expiry),
        *([tag("h2", "Cash dividends"), table(("days", "amount"), paid)] if paid else []),
        tag("h2", "Dropped quotes"),
        table(("reason", "quotes"), fit.dropped.items()) if fit.dropped else tag("p", "None."),
        tag("h2", "Assumptions"),
        *(tag("p", note) for note in fit.notes or ("None.",)),
    ]
    subject = " ".join(str(part) for part in (fit.underlying, fit.date) if part)
    return page(f"{fit.model.name.replace('_', '-').title()} fit" + f": {subject}" * bool(subject), sections)
