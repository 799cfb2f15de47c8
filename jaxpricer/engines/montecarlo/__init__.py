"""Simulation: `paths` walks a model through a `timeline`, a `pricer` values each path, and `engine` averages.

`drivers` gives the Brownian motions and jumps, and `basket` reduces several assets to one price. The pricers are in
`events`, `observables` and `own_payoff`, and use `smoothing` for their Greeks. `scrambling` joins all these in a
kernel, and `refinement` chooses the numbers of paths and steps. `conditional` and `controlled` reduce the variance.

- A scrambling is one randomisation of the Sobol points, and a run is the mean over its paths, which go in batches.
  A check repeats a run with wider smoothing, and half as many steps unless those are exact, to show the bias.
- A stop is a time on which a step must end: today, a contract's date, a dividend, a model's pillar or the maturity.
- An observer follows the paths through each step and date. The paths are on the last axis of the arrays in its state.
- The own variance of a log return is its variance given the path of any stochastic variance. Its root is the standard
  deviation in which smoothing widths are measured.
"""
