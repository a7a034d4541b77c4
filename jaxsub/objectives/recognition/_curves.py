"""The form `sum_j w_j phi_j(a_j'x + c_j)`, which includes separable sums."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax.flags import both
from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag
from jaxsub.numerics import rounding
from jaxsub.numerics.arrays import dot, take
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.intervals.interval import Interval
from jaxsub.numerics.line_search import grid
from jaxsub.numerics.matrices.matrix import Dense, Matrix, Sparse
from jaxsub.objectives.coordinates import Cache, Coordinate
from jaxsub.objectives.families._pooled import Pooled
from jaxsub.objectives.recognition._affine import Weights
from jaxsub.objectives.recognition._analysis import Analysis, Model, Terms, nan_unless_finite
from jaxsub.objectives.recognition._chains import formula_of
from jaxsub.objectives.recognition._envelope import Curves, Envelope, Separable
from jaxsub.objectives.recognition._formula import Formula, concatenated, weighted
from jaxsub.objectives.recognition._indexing import gather
from jaxsub.objectives.recognition._integer_values import has_integer_values
from jaxsub.objectives.recognition._links import Link
from jaxsub.objectives.recognition._matrices import Coefficients, Coordinates, Selection, merged
from jaxsub.objectives.relaxation import Relaxation
from jaxsub.properties.prover import Data, Node, graph, masks

# The effect of an error in a curve's argument is estimated at this many points of its range.
_NUM_SAMPLES = 9
# Bounding the arguments on the feasible set takes two linear programs per curve. It is done only up
# to this many curves and this many entries in their matrix.
_MOST_CURVES, _MOST_ENTRIES = 1024, 2**22
# A separable sum has a table of each variable's curves if no variable has more curves than this.
_MOST_OWN = 8


class CurveSum(Pooled):
    """The model of a weighted sum of curves, whose arguments are `x @ matrix + offsets`.

    In the terms of `Pooled`, each curve is a pool, and the pool's level is the curve's argument
    without the offset.

    Attributes:
        formula: The operations and the parameters of the curves.
        weight_errors: Bounds on the rounding errors of the weights.
        errors: Bounds on the distance between the true arguments and `x @ matrix + offsets`.
        domain: The range of each argument on the box. The oracle clips the arguments to it.
        ranges: Intervals that contain the true arguments at every point where the relaxation must
            be valid.
        coordinates: The variable of each curve if every argument is a single variable, and
            otherwise `None`.
        own_curves: The curves of each variable, padded with -1, or `None`. With this table, the
            oracle evaluates those curves directly, and needs no cache.
        keeps_integers: Whether the arguments at integer points are integers, computed exactly.
        is_on_integers: Whether the problem is restricted to integer points.
        uses_tables: Whether a separable table can be maximised exactly over the feasible set.
    """

    formula: Formula
    weight_errors: Array
    offsets: Array
    errors: Array
    domain: Interval
    ranges: Interval
    coordinates: Array | None
    own_curves: Array | None
    keeps_integers: Array
    is_on_integers: bool = static(default=False)
    uses_tables: bool = static(default=True)

    def __call__(self, x: Array) -> Array:
        # Index `x` instead of multiplying by the matrix. Interval arithmetic widens a product,
        # which could move an argument outside its curve's domain.
        own = self.coordinates
        levels = self.matrix.transposed_dot(x) if own is None else take(x, own)
        return rounding.total(weighted(self.pool_weights, self._pool_value(levels)))

    @property
    def curves(self) -> Curves:
        """The curves with their weights."""
        return Curves(self.formula, self.pool_weights, self.weight_errors)

    @property
    def may_misjudge_jumps(self) -> bool:
        """Whether rounding may put the oracle and the function on opposite sides of a jump."""
        return self.formula.may_jump and self.coordinates is None

    @property
    def has_multipliers(self) -> bool:
        """Whether the relaxation is an `Envelope`, which has a Lagrange multiplier per curve."""
        return self.coordinates is None or not self.uses_tables

    @property
    def has_cheap_ranges(self) -> bool:
        """Whether `ranges_on_set` is cheap enough, and may improve on the ranges from the box."""
        n, count = self.matrix.shape
        return self.coordinates is None and count <= _MOST_CURVES and count * n <= _MOST_ENTRIES

    def ranges_on_set(self, highest: Callable[[Array], Array]) -> Interval:
        """Return the ranges of the arguments on the feasible set.

        `highest(directions)` must return upper bounds on `directions @ x` over that set.
        """
        rows = self.matrix.to_dense().T
        below, above = highest(jnp.concatenate([-rows, rows])).reshape(2, -1)
        return self._narrowed(-below, above)

    def relaxation(self, lower: Array, upper: Array) -> Relaxation:
        if self.coordinates is None:
            ranges = self._narrowed(*_level_range(self.matrix, lower, upper))
        elif self.uses_tables:
            return Separable(self.curves, self.coordinates)
        else:
            ranges = self._within(take(lower, self.coordinates), take(upper, self.coordinates))
        are_integers = jnp.logical_and(self.keeps_integers, self.is_on_integers)
        return Envelope.on(
            ranges, are_integers, self.curves, self.matrix, self.offsets, self.errors
        )

    def cache(self, x: Array) -> Cache:
        return super().cache(x) if self.own_curves is None else None

    def gain(self, cache: Cache, at: Coordinate, z: Array) -> Array:
        if self.own_curves is None:
            return super().gain(cache, at, z)
        own = take(self.own_curves, at.i)
        select = functools.partial(take, index=jnp.maximum(own, 0))
        formula, weights = self.formula.map(select), select(self.pool_weights)
        new, old = (formula(jnp.broadcast_to(each, own.shape)) for each in (z, at.current))
        return weighted(jnp.where(own < 0, 0, weights), new - old).sum()

    def update(self, cache: Cache, at: Coordinate, z: Array) -> Cache:
        return super().update(cache, at, z) if self.own_curves is None else None

    @property
    def _coordinates_per_term(self) -> int:
        return super()._coordinates_per_term if self.coordinates is None else 1

    def _narrowed(self, least: Array, most: Array) -> Interval:
        """Intersect `ranges` with the intervals implied by `least <= x @ matrix <= most`."""
        low = -rounding.upper_sum(-least, -self.offsets, self.errors)
        return self._within(low, rounding.upper_sum(most, self.offsets, self.errors))

    def _within(self, low: Array, high: Array) -> Interval:
        """Intersect `ranges` with `[low, high]`. An empty intersection becomes a single point."""
        low = jnp.minimum(jnp.fmax(low, self.ranges.low), self.ranges.high)
        return Interval(low, jnp.maximum(jnp.fmin(high, self.ranges.high), low))

    def _contribution(self, entries: Array, z: Array) -> Array:
        return entries * z

    def _pool_value(self, levels: Array) -> Array:
        return self._values(lambda each: each, levels)

    def _pool_value_of(self, pools: Array, levels: Array) -> Array:
        if isinstance(self.matrix, Dense):
            return self._pool_value(levels)
        return self._values(lambda each: take(each, pools), levels)

    def _values(
        self, select: Callable[[Array], Array], levels: Array, deviation: Array | None = None
    ) -> Array:
        u, shape = levels, levels.shape
        if self.coordinates is None:
            offsets, low, high = (
                jnp.broadcast_to(select(k), shape) for k in (self.offsets, *self.domain)
            )
            u = jnp.clip(levels + offsets, low, high)
        is_used = jnp.broadcast_to(select(self.pool_weights) != 0, shape)
        return jnp.where(is_used, self.formula.map(select)(u, deviation), 0)

    def _drift(self, lower: Array, upper: Array) -> Array:
        """Estimate the error in the gains that the errors of the arguments and weights cause."""
        if self.may_misjudge_jumps:
            return jnp.full((), jnp.inf, lower.dtype)
        levels = grid(self.domain.low - self.offsets, self.domain.high - self.offsets, _NUM_SAMPLES)
        values, changes = self._pool_value(levels), jnp.zeros_like(self.errors)
        if self.coordinates is None:
            sizes = self.matrix.map(abs).transposed_dot(jnp.maximum(abs(lower), abs(upper)))
            summing = rounding.chain_error(2 * self.matrix.longest_column + 8, lower)
            error = (self.errors + summing * sizes)[None]
            shifted = (abs(self._pool_value(levels + each) - values) for each in (error, -error))
            changes = jnp.maximum(*shifted).max(axis=0)
        if self.formula.has_multiples:
            # Deviations of the same sign can cancel, so use an interval, which covers all signs.
            deviated = functools.partial(self._values, lambda each: each, levels)
            one = jnp.ones((), lower.dtype)
            changes += enclose(deviated, Interval(-one, one)).width.max(axis=0)
        of_weights = self._coordinates_per_term * dot(self.weight_errors, abs(values).max(axis=0))
        return 2 * (dot(abs(self.pool_weights), changes) + of_weights)


def _level_range(matrix: Matrix, lower: Array, upper: Array) -> Interval:
    """Return intervals that contain `x @ matrix` for every `x` in a box."""
    centre, radius = Interval(lower, upper).centre, Interval(lower, upper).radius
    error = rounding.chain_error(2 * matrix.longest_column + 8, lower)
    reach = matrix.map(abs).transposed_dot(radius + error * (abs(centre) + radius))
    return Interval.around(matrix.transposed_dot(centre), reach)


def matches(analysis: Analysis, node: Node) -> bool:
    """Return whether a node is a chain whose last step is not just a scaling, a shift or a move."""
    is_scaling = analysis.is_linear(node) and sum(each.varies for each in node.operands) == 1
    is_expanded = analysis.is_linear(node) and analysis.expands and analysis.degree <= 2
    return node in analysis.chains and not (is_scaling or is_expanded)


def build(analysis: Analysis, terms: Terms) -> Model:
    """Return one `CurveSum` per distinct formula, which merges the steps of an unrolled scan."""
    groups: dict[Hashable, list[_Block]] = defaultdict(list)
    for node, weights in terms:
        block, base = _block(analysis, node, weights), analysis.chains[node].base
        groups[block.formula.signature, base is analysis.argument].append(block)
    sums = [_sum_of(analysis, blocks) for blocks in groups.values()]
    data = (each for k in sums for each in (k.matrix.values, k.pool_weights, *k.ranges))
    return Model(list(sums), nan_unless_finite(*data))


class _Vectors(NamedTuple):
    """Vectors with one entry per curve. `floors` holds a lower bound on each curve's argument."""

    positions: Data
    offsets: Data
    errors: Data
    floors: Data
    weights: Data
    weight_errors: Data


class _Block(NamedTuple):
    """The curves of one node. `matrix` has a row for each curve and a column for each variable."""

    node: Node
    formula: Formula
    matrix: Coefficients
    vectors: _Vectors
    keeps_integers: Flag


def _block(analysis: Analysis, node: Node, weights: Weights) -> _Block:
    arithmetic, (base, index, *_) = analysis.arithmetic, analysis.chains[node]
    u, formula, index = (
        arithmetic.affine(base),
        formula_of(node, analysis.chains),
        masks.full(index, node.shape),
    )
    matrix = arithmetic.algebra.product(Link(base, node.positions, index), u.matrix, node.size)
    # The side of a jump on which an argument falls depends on how the function itself rounds it.
    errors = arithmetic.error(u.size, u.depth, as_written=formula.may_jump)
    errors += np.finfo(arithmetic.dtype).tiny * arithmetic.values(analysis.argument).size.sum()
    floor = masks.where(u.has_no_negative_term, *np.array([0, -np.inf], arithmetic.working))
    of_base = u.offset, errors * (base is not analysis.argument), floor
    flat = (masks.full(gather(each, index), node.shape).reshape(-1) for each in of_base)
    weight_errors = arithmetic.error(weights.size, weights.depth)
    vectors = _Vectors._make([index.reshape(-1), *flat, weights.values, weight_errors])
    # Integer arguments tighten the bound only for curves with a jump or a kink, such as a threshold
    # or a cap. float32 represents every integer below 2^24 exactly.
    keeps_integers = (formula.may_jump or formula.may_have_kinks) and both(
        u.size.max() < 2**24, has_integer_values(graph.in_order(base))
    )
    return _Block(node, formula, matrix, vectors, keeps_integers)


def _sum_of(analysis: Analysis, blocks: list[_Block]) -> CurveSum:
    arithmetic, (nodes, formulas, matrices, vectors, exact) = (
        analysis.arithmetic,
        zip(*blocks, strict=True),
    )
    joined = (masks.library(*each).concatenate(each) for each in zip(*vectors, strict=True))
    index, offsets, errors, floors, weights, weight_errors = joined
    matrix = arithmetic.algebra.stacked(list(matrices), [node.size for node in nodes])
    low, high = (offsets + each for each in _extremes(analysis, matrix, index.size))
    domain = Interval(*(masks.where(abs(end) <= errors, 0, end) for end in (low, high)))
    # `low` and `high` are sums of the same terms as the arguments, so `errors` also bounds their
    # rounding errors.
    ranges = Interval(masks.maximum(low - 3 * errors, floors), high + 3 * errors)
    is_separable, stored = analysis.chains[nodes[0]].base is analysis.argument, arithmetic.stored
    return CurveSum(
        matrix=_by_variable(matrix, (analysis.argument.size, index.size), arithmetic.dtype),
        pool_weights=stored(weights),
        block_weights=stored(np.ones(1)),
        formula=concatenated(formulas, [node.shape for node in nodes]),
        weight_errors=stored(weight_errors),
        offsets=stored(offsets),
        errors=stored(errors),
        domain=jax.tree.map(stored, domain),
        ranges=jax.tree.map(stored, ranges),
        coordinates=index.astype(np.int32) if is_separable else None,
        own_curves=_own_curves(index, analysis.argument.size) if is_separable else None,
        keeps_integers=masks.library(*exact).asarray(both(*exact)),
    )


def _own_curves(variables: Data, n: int) -> Data | None:
    """Return the curves of each variable in a row, or `None` if a row would be long."""
    if not masks.is_concrete(variables) or (width := np.bincount(variables).max()) > _MOST_OWN:
        return None
    order = np.argsort(variables, kind="stable")
    rows, table = variables[order], np.full((n, width), -1, np.int32)
    table[rows, np.arange(rows.size) - np.searchsorted(rows, rows)] = order
    return table


def _extremes(analysis: Analysis, matrix: Coefficients, count: int) -> tuple[Data, Data]:
    """Return the minimum and the maximum of each entry of `matrix @ x` on the box."""
    argument = analysis.argument
    if isinstance(matrix, Coordinates):
        link = Link(argument, *matrix)
    else:
        link = Link(argument, np.arange(count)[:, None], argument.positions[None], matrix)
    ends = [link.terms(end.astype(analysis.arithmetic.working)) for end in argument.detail]
    totals = (link._replace(weights=each(*ends)) for each in (masks.minimum, masks.maximum))
    low, high = (each.apply(np.ones((), analysis.arithmetic.working), count) for each in totals)
    return low, high


def _by_variable(matrix: Coefficients, shape: tuple[int, int], dtype: np.dtype) -> Matrix:
    """Transpose a sparse or dense matrix of curves x variables, and return it as a `Matrix`."""
    assert not isinstance(matrix, Selection)
    if not isinstance(matrix, Coordinates):
        return Dense(matrix.T.astype(dtype))
    rows, columns, values = merged(matrix.columns, matrix.rows, matrix.values, shape[1])
    return Sparse.from_entries(rows, columns, values.astype(dtype), shape)
