"""The pricing methods. These terms are used throughout, and `method.py` is the place to start.

- A row is one contract with its model and market. A `Case` holds some rows. Their `Terms` describe any contract
  by its payoff, barrier, exercise and events, or by an observable such as an average.
- A `Family` is a case without its numbers: the kind of contract and of model. Each has its own compiled kernels.
- A `Method` prices the families that it accepts. `solve` does the costly work, and `read` takes prices from the result.
- Rows that can share one solve form a group. A method's `Batching` says in which inputs they may differ (`by_row`),
  and how many groups and rows a kernel takes at once (`layouts`). Its unit of cost is one price by a closed form.
- A method's level is its resolution, and has nothing to do with a contract's levels, such as its barriers. Level 0
  suits the standard accuracy, and a row that misses its tolerance is refined by pricing it again at a higher level.
  A method's `ErrorControl` has the tolerances and the levels.
- A price may combine several components, such as a solve and a coarser one that checks it.
- A traced call is one inside a caller's own `jit`, `grad` or `vmap`, where nothing can depend on the numbers.
- A leverage is a factor on the spot's diffusion that depends on the time and the spot. A local vol is one.
- `stored` changes no value, and only stops the compiler from repeating work. `hold_within` clips a value, but keeps its
  derivatives. `only_if` and `cheap_if` compute a value where a condition holds, and otherwise give their last argument.
"""

from jaxpricer.engines.case import Case as Case
from jaxpricer.engines.family import Family as Family
from jaxpricer.engines.grid import Grid as Grid
from jaxpricer.engines.method import Method as Method, Solved as Solved, Value as Value
from jaxpricer.engines.settings import Settings as Settings
