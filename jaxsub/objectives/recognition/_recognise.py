"""Replaces each plain function in an objective by a `Recognised` objective with its models."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.tree_util import Partial

from jaxsub._jax import pytree
from jaxsub._jax.compiling import compiled, cost_of, full_precision, output_types
from jaxsub._jax.interpreter import equations, names
from jaxsub._jax.snapshots import Snapshot, take_snapshot
from jaxsub._jax.types import PyTree, is_eager, is_staging, is_traced, on_host
from jaxsub.objectives.function import Function
from jaxsub.objectives.gradients import value_at
from jaxsub.objectives.protocol import Objective, Plain, ScalarFunction, Sum
from jaxsub.objectives.recognised import Recognised
from jaxsub.objectives.recognition._analysis import Analysis, Form, Model
from jaxsub.objectives.recognition._curves import CurveSum
from jaxsub.objectives.recognition._forms import CURVES, FORMS, PRODUCTS
from jaxsub.objectives.recognition._integer_values import has_integer_values
from jaxsub.objectives.recognition._links import TooLarge
from jaxsub.objectives.recognition._maxima import Maxima
from jaxsub.objectives.recognition._models import with_curvature
from jaxsub.objectives.recognition._polynomial import Linear
from jaxsub.objectives.recognition._reading import Value, read
from jaxsub.objectives.recognition._reuse import reused
from jaxsub.objectives.recognition._split import Summand, summands
from jaxsub.objectives.terms import has_user_code, map_terms
from jaxsub.properties.prover import Node, graph, masks

# Scans are unrolled up to this many operations in total. The limit is lower for traced data,
# because every unrolled operation must then be compiled.
_MAX_STEPS, _MAX_TRACED_STEPS = 10_000, 256
# A product is not expanded if the range of some coordinate is more than this many widths away from
# 0, because the expanded terms would cancel and lose precision.
_FAR = 16
# These operations use indices or must be unrolled. Recognition handles them better with concrete
# values in NumPy than with tracers in a compiled program.
_NEED_VALUES = names(
    "bcoo_dot_general bcsr_dot_general gather scan scatter scatter-add scatter-max scatter-mul"
)


def with_oracles(f: Objective, lower: Array, upper: Array, searches: bool) -> Objective:
    """Give each plain term of a prepared objective the coordinate oracle of its recognised forms.

    Pass `searches=True` if the caller runs line searches along coordinates. Recognition then also
    tries to prove that the curves are concave or convex.
    """

    def recognise(term: Plain) -> Objective:
        def run(*arguments: PyTree) -> Recognised | None:
            is_concrete = not is_traced(arguments)
            # Prefer a compiled program, which is faster than NumPy on new data.
            is_direct = is_staging() or (is_concrete and _needs_values(term, lower))
            return (_recognise if is_direct else _in_program)(*arguments)

        return _with_models(run, term, lower, upper, bounds=False, searches=searches)

    return _map_plain(recognise, f)


def with_structure(f: Objective, lower: Array, upper: Array, needs_oracle: bool) -> Objective:
    """Give each plain term the coordinate oracle and the upper bounds of its recognised forms.

    The objective must already hold its proofs, from `with_proofs`. For a smooth concave term,
    recognition would add only an oracle, so the term is left unchanged unless `needs_oracle` is
    true.
    """

    def recognise(term: Plain) -> Objective:
        is_concave = term.proved.concave.holds is True and term.smooth
        if is_concave and not (needs_oracle or cost_of(value_at, term, lower).has_kinks):
            return term
        run = _recognise if is_staging() or not is_traced((term, lower, upper)) else _in_program
        return _with_models(run, term, lower, upper, bounds=True, searches=needs_oracle)

    return _map_plain(recognise, f)


def fits_in_program(f: Objective, lower: Array, upper: Array, searches: bool) -> bool:
    """Return whether `with_oracles` gives as good a result on traced data as on concrete data."""
    if not _is_readable(f) or _has_indices(f) or not _is_near_zero(lower, upper):
        return False
    verdict = _verdict(f, lower)
    return not verdict.needs_values and (verdict.has_exact_search or not searches)


def forms_of(f: ScalarFunction, lower: PyTree, upper: PyTree) -> tuple[str, ...]:
    """Return the names of the forms that the solvers recognise in a function on a concrete box."""
    snapshot = take_snapshot(Partial(f), jax.ShapeDtypeStruct(lower.shape, lower.dtype))
    found = _with_models(_recognise, Plain(snapshot), lower, upper, bounds=False, searches=False)
    return found.forms if isinstance(found, Recognised) else ()


def _map_plain(change: Callable[[Plain], Objective], f: Objective) -> Objective:
    return map_terms(Plain, lambda term: change(term) if _is_readable(term) else term, f)


def _is_readable(f: Objective) -> bool:
    """Return whether recognition applies to `f`.

    It applies to a deterministic snapshot whose data are on one device, unless the user has set
    `search_points` or `search_error`.
    """
    if not (isinstance(f, Plain) and isinstance(f.function, Snapshot)) or f.sampled:
        return False
    if isinstance(f, Function) and (f.search_points, f.search_error) != (None, None):
        return False
    arrays = (k for k in jax.tree.leaves(f.function) if isinstance(k, Array) and not is_traced(k))
    return all(len(each.sharding.device_set) == 1 for each in arrays)


def _is_near_zero(lower: Array, upper: Array) -> bool:
    if is_traced((lower, upper)):
        return True
    low, high = on_host((lower, upper))
    return not ((high > low) & (np.maximum(low, -high) > _FAR * (high - low))).any()


def _needs_values(term: Plain, lower: Array) -> bool:
    return _has_indices(term) or _verdict(term, lower).needs_values


def _has_indices(term: PyTree) -> bool:
    snapshot = term.function
    inner = (k for each in snapshot.equations for k in core.jaxprs_in_params(each.params))
    every = (*snapshot.equations, *(each for jaxpr in inner for each in equations(jaxpr)))
    return any(each.primitive.name in _NEED_VALUES for each in every)


def _with_models(
    run: Callable[..., Recognised | None],
    term: Plain,
    lower: Array,
    upper: Array,
    bounds: bool,
    searches: bool,
) -> Objective:
    """Attach the models from `run` to `term`. Return `term` if they are missing or not finite."""

    def build() -> Recognised | None:
        found = run(term, lower, upper, _is_near_zero(lower, upper), bounds)
        if found is None or not (is_traced(error := found.oracle_error) or math.isfinite(error)):
            return None
        return with_curvature(found) if searches else found

    if is_eager():
        found = reused(build, (term, lower, upper), (run is _recognise, bounds, searches))
    else:
        found = jax.tree.map(jnp.asarray, build())
    return term if found is None else found.replace(function=term)


def _in_program(term: Plain, *arguments: PyTree) -> Recognised | None:
    if output_types(_compiled, term, *arguments) is None:
        return None
    return _compiled(term, *arguments)


def _recognise(
    term: Plain, lower: Array, upper: Array, expands: bool, bounds: bool
) -> Recognised | None:
    """Return the models of a function, or `None` if no form is recognised.

    The `function` field of the result is left empty, for `_with_models` to fill. `expands` allows
    products to be expanded into a quadratic, and `bounds` requests the model for upper bounds.
    """
    with _computing():
        for analysis, snapshot, output, nodes in _analyses(term, lower, upper, expands):
            with contextlib.suppress(TooLarge):
                terms = list(summands(analysis, snapshot, output))
                return _Builder(term, analysis, terms).recognised(has_integer_values(nodes), bounds)
    return None


_compiled = compiled("expands", "bounds", hot=True)(_recognise)


def _analyses(
    term: Plain, lower: Array, upper: Array, expands: bool
) -> Iterator[tuple[Analysis, Snapshot, Value, list[Node]]]:
    """Yield the analyses to try in turn, each with the snapshot, its output and its nodes."""
    snapshot, lower, upper = jax.tree.map(_held_fixed, (term.function, lower, upper))
    traced, box = is_traced((snapshot, lower, upper)), tuple(map(masks.to_host, (lower, upper)))
    argument = Node("argument", (), lower.shape, lower.dtype, box, varies=True)
    output = read(snapshot, argument, _MAX_TRACED_STEPS if traced else _MAX_STEPS)
    nodes = graph.in_order(output.node)
    if all(node.size for node in nodes):
        # A quadratic that is too large to expand may still be a sum of squares of affine functions.
        for may_expand in sorted({expands, False}, reverse=True):
            yield Analysis(nodes, FORMS, argument, traced, may_expand), snapshot, output, nodes


class _Verdict(pytree.Node):
    """What recognition finds on traced data. The fields are static, so tracing reveals them.

    Attributes:
        needs_values: Whether concrete coefficients could show that two affine arrays are multiples.
        has_exact_search: Whether the models have an exact line search.
    """

    needs_values: bool = pytree.static()
    has_exact_search: bool = pytree.static()


def _verdict(term: PyTree, lower: Array) -> _Verdict:
    """Return the verdict for the structure of `term`. Nothing is compiled or computed."""
    corner = jax.ShapeDtypeStruct(lower.shape, term.function.dtype or lower.dtype)
    return output_types(_traced_verdict, term, corner)


@compiled()
def _traced_verdict(term: Plain, corner: Array) -> _Verdict:
    with _computing():
        first = next(_analyses(term, corner, corner, True), None)
    if first and first[0].multiples.needs_values:
        return _Verdict(needs_values=True, has_exact_search=False)
    found = _recognise(term, corner, corner, True, False)
    is_exact = found is not None and not has_user_code(found)
    return _Verdict(needs_values=False, has_exact_search=is_exact)


def _held_fixed(leaf: PyTree) -> PyTree:
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    promotion = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
    with np.errstate(all="ignore"), full_precision(), promotion[0], promotion[1]:
        yield


class _Builder:
    """Groups the summands of a function by the kind of bound they have, and combines their models.

    Summands that contain products are *unbounded*: they have an oracle but no relaxation. Of the
    other recognised summands, those that contain curves are *curved*, and the rest are *algebraic*.
    """

    def __init__(self, term: Plain, analysis: Analysis, terms: list[Summand]) -> None:
        self._term, self._analysis, self._count = term, analysis, len(terms)
        self._algebraic: list[Summand] = []
        self._curved: list[Summand] = []
        self._unbounded: list[Summand] = []
        self._forms: set[Form] = set()
        for each in terms:
            if (forms := analysis.forms_in(each.node)) is not None:
                self._forms |= forms
                curved = self._curved if CURVES in forms else self._algebraic
                (self._unbounded if PRODUCTS in forms else curved).append(each)

    def recognised(self, is_integral: PyTree, bounds: bool) -> Recognised | None:
        groups = self._algebraic, self._curved, self._unbounded
        models = [self._analysis.model_of([k[:2] for k in group]) for group in groups]
        objectives = [each for model in models for each in model.objectives]
        rest = self._without(*groups)
        if not self._forms or (rest and all(isinstance(each, Linear) for each in objectives)):
            return None
        return Recognised(
            None,  # type: ignore[arg-type]
            oracle=_sum(objectives + rest),
            oracle_error=4 * self._error(models),
            above=self._upper_model(*models[:2]) if bounds else None,
            is_integral=masks.library(is_integral).asarray(is_integral),
            forms=(*(k.name for k in FORMS if k in self._forms), *["other terms"] * len(rest)),
            has_gradients=self._term.smooth and not self._has_misleading_gradients(objectives),
        )

    def _upper_model(self, algebraic: Model, curved: Model) -> Objective | None:
        """Return a model that bounds the function from above, or `None` if it would add nothing.

        Curves get envelopes only if tangents of the user's code cannot bound them equally well.
        Tangents suffice for a term that is proved concave and whose curves have no kinks. If that
        proof depends on traced data, the envelopes are built, and the search decides at run time
        whether to use them (`tangents_replace_envelopes`).
        """
        sums = [each for each in curved.objectives if isinstance(each, CurveSum)]
        has_kinks = any(each.formula.may_have_kinks for each in sums)
        if self._term.proved.concave.holds is True and not has_kinks:
            return None
        if sums and not has_kinks and not _is_linear(algebraic.objectives):
            rest = self._proved(self._without(self._algebraic))
            if rest[0].proved.concave.holds is True:  # type: ignore[attr-defined]
                return self._plus_error([algebraic], rest)
        if _is_linear(algebraic.objectives + curved.objectives):
            return None
        rest = self._proved(self._without(self._algebraic, self._curved))
        return self._plus_error([algebraic, curved], rest)

    def _plus_error(self, models: list[Model], rest: list[Objective]) -> Objective:
        """Return the sum of the models and `rest`, plus the models' rounding-error bound."""
        terms = [each for model in models for each in model.objectives] + rest
        return Sum(tuple(terms), (1.0,) * len(terms), self._error(models))

    def _error(self, models: list[Model]) -> Array:
        arithmetic = self._analysis.arithmetic
        return arithmetic.stored(sum((k.error for k in models), np.zeros((), arithmetic.dtype)))

    def _without(self, *groups: list[Summand]) -> list[Objective]:
        """Return the user's code for the summands outside `groups`, as a list of 0 or 1 terms."""
        places = [each.place for group in groups for each in group]
        if len(places) == self._count:
            return []
        return [Plain(self._term.function.without(places))]  # type: ignore[attr-defined]

    def _proved(self, terms: list[Objective]) -> list[Objective]:
        return [each.with_proofs(*self._analysis.argument.detail) for each in terms]

    def _has_misleading_gradients(self, objectives: Iterable[Objective]) -> bool:
        """Return whether the function adds a sum of maxima, and is not proved concave.

        Gradients are a poor guide for such a function. A sum of maxima that is subtracted causes no
        such difficulty.
        """
        weights = [each.weights for each in objectives if isinstance(each, Maxima)]
        is_added = any(masks.everywhere(each <= 0) is not True for each in weights)
        return is_added and self._term.proved.concave.holds is False


def _is_linear(objectives: list[Objective]) -> bool:
    return all(isinstance(each, Linear) for each in objectives)


def _sum(terms: list[Objective]) -> Objective:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms), (1.0,) * len(terms), 0.0)
