"""Relaxations that need only an objective's properties, and the relaxation of a sum."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag, PyTree
from jaxsub.bounds._tangents import enclosed_tangent
from jaxsub.bounds.protocol import upper_sum
from jaxsub.numerics.rounding import chain_error, eps, rounded_up
from jaxsub.objectives import Feedback, Grid, Objective, Relaxation, Table
from jaxsub.objectives.gains import all_gains
from jaxsub.objectives.protocol import least_slopes
from jaxsub.properties import Trust
from jaxsub.properties.prover import value_range


class Tangent(Relaxation):
    """The multipliers are the point of contact, which follows the maximisers as Frank-Wolfe does.

    Attributes:
        holds: Whether `f` is concave, or else DR-submodular.
        concave: Which of the two. Below the point, a DR function has its slopes at `upper`.
    """

    f: Objective
    holds: Flag
    concave: bool = static()

    @property
    def is_affine(self) -> bool:
        return True

    @property
    def num_steps(self) -> int:
        return 12

    def start(self, grid: Grid, x: Array) -> Array:
        return x

    def table(self, grid: Grid, point: Array) -> Table:
        point = jnp.clip(point, grid.lower, grid.upper)
        point, value, (down, up) = enclosed_tangent(self.f, grid, point)
        if not self.concave:
            down = jnp.minimum(least_slopes(self.f, grid.lower, grid.upper).low, down)
        moves = grid.levels - point[None]
        heights = jnp.where(moves > 0, up[None], jnp.where(moves < 0, down[None], 0)) * moves
        name = "concave" if self.concave else "dr_submodular"
        offset = upper_sum(value.high, self.f.property_error(name, grid.lower, grid.upper))
        return Table(jnp.where(self.holds, offset, jnp.inf), rounded_up(heights))

    def improved(self, grid: Grid, point: Array, feedback: Feedback) -> Array:
        point, target = (
            jnp.clip(point, grid.lower, grid.upper),
            self.solution(grid, point, feedback.weights)[0],
        )
        return point + 2 / (feedback.number.astype(point.dtype) + 4) * (target - point)


class _Fixed(Relaxation):
    """A relaxation with no multipliers."""

    f: Objective

    @property
    def num_steps(self) -> int:
        return 1

    def start(self, grid: Grid, x: Array) -> None:
        return None

    def improved(self, grid: Grid, multipliers: None, feedback: Feedback) -> None:
        return None


class Gains(_Fixed):
    """A submodular function gains at most what its coordinates gain alone, from `lower`.

    Attributes:
        holds: Whether it is submodular.
        rising: Whether it is monotone too. If not, the grid must hold all the points that count.
    """

    holds: Flag
    rising: Flag

    def table(self, grid: Grid, multipliers: None) -> Table:
        f, lower, upper = self.f, grid.lower, grid.upper
        errors = [f.property_error(name, lower, upper) for name in ("submodular", "monotone")]
        offset = upper_sum(f.enclose(lower).high, f.gain_error(lower, upper, lower), *errors)
        covers = self.holds & (self.rising | (grid.tops == grid.levels).all())
        raising = f.for_raising()
        heights = all_gains(raising, raising.cache(lower), lower, grid.tops)
        return Table(jnp.where(covers, offset, jnp.inf), heights)


class Ranges(_Fixed):
    """The same for any submodular function, with interval arithmetic between the levels."""

    def table(self, grid: Grid, multipliers: None) -> Table:
        places = jnp.arange(grid.lower.size, dtype=jnp.int32)

        def along(each: tuple[Array, Array, Array]) -> Array:
            def highest(low: Array, high: Array) -> Array:
                ends = (jnp.where(places == each[0], end, grid.lower) for end in (low, high))
                return value_range(self.f, *ends).high

            return jax.vmap(highest)(*each[1:])

        cells = lax.map(along, (places, grid.levels.T, grid.tops.T)).T
        highs = jnp.maximum(cells, jnp.concatenate([cells[:1], cells[:-1]]))
        start = self.f.enclose(grid.lower)
        slack = self.f.property_error("submodular", grid.lower, grid.upper)
        return Table(upper_sum(start.high, slack), rounded_up(highs - start.low))


class TopCorner(_Fixed):
    """A monotone function is nowhere above its value at `upper`."""

    @property
    def is_affine(self) -> bool:
        return True

    def table(self, grid: Grid, multipliers: None) -> Table:
        slack = self.f.property_error("monotone", grid.lower, grid.upper)
        offset = upper_sum(self.f.enclose(grid.upper).high, slack)
        return Table(offset, jnp.zeros_like(grid.levels))


class SumOf(Relaxation):
    """The tables of a sum's terms add up. A term of `None` is the constant 1."""

    weights: tuple[Array | float, ...]
    terms: tuple[Relaxation | None, ...]

    @property
    def is_affine(self) -> bool:
        return all(term.is_affine for term in self.terms if term)

    @property
    def num_steps(self) -> int:
        return max(term.num_steps for term in self.terms if term)

    @property
    def trust(self) -> Trust:
        return functools.reduce(operator.or_, (term.trust for term in self.terms if term))

    def start(self, grid: Grid, x: Array) -> PyTree:
        return tuple(term and term.start(grid, x) for term in self.terms)

    def table(self, grid: Grid, multipliers: PyTree) -> Table:
        one = Table(jnp.ones((), grid.levels.dtype), jnp.zeros_like(grid.levels))
        error = chain_error(len(self.terms) + 8, one.offset)

        def weighted(weight: Array | float, term: Relaxation | None, own: PyTree) -> Table:
            table = term.table(grid, own) if term else one
            return Table(*(rounded_up(weight * part, error) for part in table))

        tables = map(weighted, self.weights, self.terms, multipliers)
        return Table(*(sum(parts[1:], start=parts[0]) for parts in zip(*tables, strict=True)))

    def improved(self, grid: Grid, multipliers: PyTree, feedback: Feedback) -> PyTree:
        def own_step(weight: Array | float, term: Relaxation | None, own: PyTree) -> PyTree:
            scale = 1 / jnp.maximum(
                jnp.asarray(weight, feedback.excess.dtype), eps(grid.levels) ** 4
            )
            seen = feedback._replace(
                profits=scale * feedback.profits, excess=scale * feedback.excess
            )
            return term and term.improved(grid, own, seen)

        return tuple(map(own_step, self.weights, self.terms, multipliers))

    def solution(self, grid: Grid, multipliers: PyTree, weights: Array) -> tuple[Array, Array]:
        term, own = next(pair for pair in zip(self.terms, multipliers, strict=True) if pair[0])
        return term.solution(grid, own, weights)  # type: ignore[union-attr]
