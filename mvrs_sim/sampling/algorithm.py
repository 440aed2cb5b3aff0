"""Algorithm 1 of the paper. plain.py has the same steps in plain NumPy."""

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import FittedSample
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.draws import DRAWS
from mvrs_sim.sampling.influence import influence_map, leading_eigenvector
from mvrs_sim.sampling.scores import sort_rows
from mvrs_sim.sampling.strata import cut_strata, is_stratified


def algorithm_1(
    context: Context,
    n: int,
    k: int,
    rng: np.random.Generator,
    probabilities: Probabilities = "optimal",
    strata: str = "count",
    draw: str = "replacement",
) -> tuple[Draw, SortedCDF]:
    """Draw n rows from k strata, for `fit_subsample` to fit. The defaults give MVRS-O.

    The cumulative probabilities that the rows were drawn from are returned with them.
    """
    # Step 1a: fit a uniform pilot of n0 rows.
    pilot = context.pilot
    # Step 1b(i): the matrix that turns a row's gradient l̇ into its influence φ ∝ H⁻¹l̇ on θ.
    influence = influence_map(pilot, context.focus)
    # Step 1b(ii): u, the direction in which the pilot's influences vary most.
    u = leading_eigenvector(influence, pilot.meat)
    # Steps 1a′ and 1b(iii): each row's probability π and its S = uᵀφ, in one pass over the table.
    cdf = sort_rows(context, probabilities, u @ influence, is_stratified(strata, k))
    # Step 1b(iv): cut the rows, in order of S, into strata with probabilities Π_j and sizes n_j.
    cuts = cut_strata(cdf, strata, n, k)
    # Step 2a: draw n_j rows from stratum j, each with the weight w = Π_j / (n_j π).
    return DRAWS[draw](cdf, cuts, rng), cdf


def fit_subsample(context: Context, subsample: Subsample) -> Estimate:
    """Step 2b, which is the same for every sampler: minimise Σ w·l over the subsample."""
    draw = context.recall(subsample)
    model = context.problem.model
    rows = model.on(draw.rows_in(context.problem.rows), draw.subsample.weights)
    solution = model.solve(rows, draw.start)
    fitted = FittedSample(model, solution, draw.without_table(), rows)
    return Estimate._of_sample(fitted, context.target)
