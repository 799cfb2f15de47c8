"""How closely each model reprices a chain from its saved fit: python -m experiments.market_fits FILE..."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxpricer as jp

MODELS = (jp.Heston, jp.PiecewiseHeston, jp.LocalVol, jp.HestonSLV)


def repriced_vols(fit):
    """Of a fit's European quotes, priced as a book."""
    quotes = fit.quotes
    kinds = np.where(quotes["strike"] < quotes["forward"], "put", "call").tolist()
    book = quotes.select("strike", "maturity").with_columns(type=np.array(kinds))
    prices = jp.price_book(book, fit=fit)["price"].to_numpy()
    options = jp.European(kinds, quotes["strike"].to_numpy(), quotes["maturity"].to_numpy())
    return np.asarray(jp.implied_vol(prices, options, fit.market(options.maturity)))


def measured(quotes, model):
    with tempfile.TemporaryDirectory() as folder:
        jp.calibrate(quotes, model).save(path := Path(folder) / "fit.json")
        fit = jp.load_fit(path)
    vols = repriced_vols(fit)
    bid, mid, ask = (fit.quotes[name].to_numpy() for name in ("bid_vol", "market_vol", "ask_vol"))
    inside = np.isfinite(vols) & ~(vols < bid) & ~(vols > ask)
    return f"{inside.mean():.1%} of {fit.quotes_used:,}, {100 * np.sqrt(np.nanmean((vols - mid) ** 2)):.2f}"


def main(files):
    warnings.simplefilter("ignore")
    print("| Chain |", " | ".join(f"`{model.name}`" for model in MODELS), "|\n" + "|---" * (len(MODELS) + 1) + "|")
    for file in files:
        quotes = jp.read_quotes(file)
        print(f"| {Path(file).stem} |", " | ".join(measured(quotes, model) for model in MODELS), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
