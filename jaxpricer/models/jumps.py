"""Lognormal jumps, as a piece that any diffusion can take on."""

from jaxpricer.arrays import Number, namespace
from jaxpricer.declarations.declare import parameter
from jaxpricer.models.base import Jumps, Model


class WithJumps(Model):
    """A base that adds lognormal jumps to a model. List it before the diffusion among the bases."""

    jump_intensity: Number = parameter(
        "The mean number of jumps a year.",
        spellings="jump_rate jump_lambda",
        loose_spellings="lambda",
        bounds=(1e-4, 30.0),
        start=0.3,
    )
    jump_mean: Number = parameter(
        "The mean of the log of a jump's factor.",
        valid="finite",
        spellings="jump_mu",
        bounds=(-1.5, 1.5),
        start=lambda smile: namespace(smile).clip(-smile.skew, -0.2, 0.2),
    )
    jump_std: Number = parameter(
        "The standard deviation of the log of a jump's factor.",
        spellings="jump_vol jump_sigma jump_stdev",
        bounds=(0.01, 1.5),
        start=0.15,
    )

    @property
    def jumps(self) -> Jumps:
        return Jumps(self.jump_intensity, self.jump_mean, self.jump_std)
