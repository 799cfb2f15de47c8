"""Where a call's time goes on the card, from JAX's profiler."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax


class Profile(NamedTuple):
    """Of each kernel or copy, by its name."""

    seconds: Counter
    launches: Counter

    def lines(self, most=12):
        total = self.seconds.total()
        yield f"busy {1e3 * total:.1f} ms in {self.launches.total():,} launches"
        for name, seconds in self.seconds.most_common(most):
            yield f"{seconds / total:6.1%} {self.launches[name]:6} x {name[:70]}"


def profiled(work):
    options, profile = jax.profiler.ProfileOptions(), Profile(Counter(), Counter())
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(work())
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        streams = (
            line for plane in planes if "/device:" in plane.name for line in plane.lines if "Stream" in line.name
        )
        for event in (event for line in streams for event in line.events):
            profile.seconds[event.name] += event.duration_ns / 1e9
            profile.launches[event.name] += 1
    return profile
