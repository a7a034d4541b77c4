"""The checks, each a list of the forms of its inequality."""

import dataclasses

import jax
import numpy as np

from jaxsub._inputs.checks import require, require_count
from jaxsub.check._domain import Domain, as_domain
from jaxsub.check._function import ScalarFunction, as_function
from jaxsub.check._report import Report
from jaxsub.check._search import Search
from jaxsub.check._trials import CHORD, DIAGONAL, DR, LATTICE, OFF_DIAGONAL, RISE, SLOPE, WEAK_DR
from jaxsub.constraints import Constraint

_NUM_TRIALS = 30_000
_SMALL_DOMAIN = 2**16
_MAX_POINTS = 2**24

# The forms of the inequality, by the name of the property and the value of `order`.
_FORMS = {
    ("submodular", 0): (LATTICE, WEAK_DR, OFF_DIAGONAL),
    ("submodular", 1): (WEAK_DR, OFF_DIAGONAL),
    ("submodular", 2): (OFF_DIAGONAL,),
    ("weakly DR", 1): (WEAK_DR, OFF_DIAGONAL),
    ("DR-submodular", 0): (LATTICE, DIAGONAL, OFF_DIAGONAL),
    ("DR-submodular", 1): (DR, DIAGONAL, OFF_DIAGONAL),
    ("DR-submodular", 2): (DIAGONAL, OFF_DIAGONAL),
    ("coordinate-wise concave", 0): (DIAGONAL,),
    ("concave", 0): (DIAGONAL, CHORD),
    ("monotone", 0): (RISE, SLOPE),
    ("monotone", 1): (SLOPE,),
}


def submodular(
    f: ScalarFunction,
    box: Constraint | Domain,
    *,
    key: jax.Array | None = None,
    order: int = 0,
    num_trials: int = _NUM_TRIALS,
    exhaustive: bool | None = None,
    max_points: int = _MAX_POINTS,
) -> Report:
    """Search for a violation of `f(x) + f(y) >= f(max(x, y)) + f(min(x, y))`.

    A failure is always shown by values of `f`, and exceeds their measured rounding error. NaN and
    infinite values fail. The search runs on the host, so call it outside `jax.jit`.

    Args:
        f: A pure function from a point to a scalar. It need not be differentiable or continuous,
            and is evaluated only inside the domain. If JAX cannot trace it, it is called on NumPy
            arrays, and its rounding error is assumed rather than measured.
        box: The domain: a `jaxsub.constraints.box`, a `lattice` or `subsets`.
        key: Seeds the search. `None` means `jax.random.key(0)`.
        order: The form in Table 1 of the paper: 0 for the inequality above, 1 for weak DR, 2 for
            the Hessian's off-diagonal entries, taken as second differences. Each form includes
            the later ones, which are special cases of it.
        num_trials: The effort: this many random trials, and scans in proportion.
        exhaustive: Whether to go through every point of a lattice or every subset. `None` does
            so when there are at most 65,536.
        max_points: The most points that an exhaustive check may take; more raise `ValueError`.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> report = js.check.submodular(lambda x: x[0] * x[1], js.constraints.box(0, jnp.ones(2)))
        >>> report.passed, report.violation
        (False, 1.0)
    """
    return _check("submodular", order, f, box, key, num_trials, exhaustive, max_points)


def weak_dr(
    f: ScalarFunction,
    box: Constraint | Domain,
    *,
    key: jax.Array | None = None,
    num_trials: int = _NUM_TRIALS,
    exhaustive: bool | None = None,
    max_points: int = _MAX_POINTS,
) -> Report:
    """Search for a violation of weak diminishing returns, which is equivalent to submodularity.

    That is `f(a + k e_i) - f(a) >= f(b + k e_i) - f(b)` for `k >= 0` and `a <= b` with
    `a_i = b_i` (Definition 2 of the paper). The arguments are those of `submodular`.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> js.check.weak_dr(jnp.max, js.constraints.box(0.0, jnp.ones(3))).passed
        True
    """
    return _check("weakly DR", 1, f, box, key, num_trials, exhaustive, max_points)


def dr_submodular(
    f: ScalarFunction,
    box: Constraint | Domain,
    *,
    key: jax.Array | None = None,
    order: int = 1,
    num_trials: int = _NUM_TRIALS,
    exhaustive: bool | None = None,
    max_points: int = _MAX_POINTS,
) -> Report:
    """Search for a violation of diminishing returns.

    That is `f(a + k e_i) - f(a) >= f(b + k e_i) - f(b)` for `k >= 0` and `a <= b` (Definition 1 of
    the paper). The arguments are those of `submodular`, but `order` is the form in Table 2: 0 for
    the lattice inequality with coordinate-wise concavity, 1 for the inequality above, and 2 for
    all entries of the Hessian, taken as second differences.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> js.check.dr_submodular(jnp.max, js.constraints.box(0.0, jnp.ones(3))).passed
        False
    """
    return _check("DR-submodular", order, f, box, key, num_trials, exhaustive, max_points)


def coordinate_concave(
    f: ScalarFunction,
    box: Constraint | Domain,
    *,
    key: jax.Array | None = None,
    num_trials: int = _NUM_TRIALS,
    exhaustive: bool | None = None,
    max_points: int = _MAX_POINTS,
) -> Report:
    """Search for a coordinate along which `f` is not concave.

    That is a violation of `f(x + k e_i) - f(x) >= f(x + (k + l) e_i) - f(x + l e_i)` for
    `k, l >= 0`; for short steps, a positive entry on the Hessian's diagonal. The arguments are
    those of `submodular`.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> js.check.coordinate_concave(jnp.prod, js.constraints.box(0.0, jnp.ones(3))).passed
        True
    """
    return _check("coordinate-wise concave", 0, f, box, key, num_trials, exhaustive, max_points)


def concave(
    f: ScalarFunction,
    box: Constraint,
    *,
    key: jax.Array | None = None,
    num_trials: int = _NUM_TRIALS,
) -> Report:
    """Search for points `a` and `b` with `f((a + b) / 2) < (f(a) + f(b)) / 2`.

    The points may differ in any coordinates and in either sense, so this asks for more than
    `coordinate_concave`, and DR-submodularity does not imply it. The arguments are those of
    `submodular`, but the domain must be continuous.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> box = js.constraints.box(0.0, jnp.ones(2))
        >>> js.check.concave(jnp.min, box).passed, js.check.concave(jnp.prod, box).passed
        (True, False)
    """
    require(
        not as_domain(box).discrete,
        "`box` must be continuous, since concavity is about the values between points. On a "
        "lattice, check `coordinate_concave` or `dr_submodular`; on subsets, check `submodular`.",
    )
    return _check("concave", 0, f, box, key, num_trials, False, _MAX_POINTS)


def monotone(
    f: ScalarFunction,
    box: Constraint | Domain,
    *,
    key: jax.Array | None = None,
    order: int = 0,
    num_trials: int = _NUM_TRIALS,
    exhaustive: bool | None = None,
    max_points: int = _MAX_POINTS,
) -> Report:
    """Search for points `a <= b` with `f(a) > f(b)`.

    The arguments are those of `submodular`, but `order` is 0 for any such points, or 1 for the
    gradient's entries, taken as differences along one coordinate.

    Examples:
        >>> import jax.numpy as jnp, jaxsub as js
        >>> js.check.monotone(lambda x: jnp.sin(x).sum(), js.constraints.box(0, jnp.ones(3))).passed
        True
    """
    return _check("monotone", order, f, box, key, num_trials, exhaustive, max_points)


def _check(
    name: str,
    order: int,
    f: ScalarFunction,
    box: Constraint | Domain,
    key: jax.Array | None,
    num_trials: int,
    exhaustive: bool | None,
    max_points: int,
) -> Report:
    orders = [each for other, each in _FORMS if other == name]
    require(order in orders, f"`order` must be one of {orders}, not {order!r}.")
    domain = as_domain(box)
    num_trials = require_count("num_trials", num_trials)
    max_points = require_count("max_points", max_points)
    if exhaustive is None:
        exhaustive = domain.num_points <= min(_SMALL_DOMAIN, max_points)
    if exhaustive and not domain.discrete:
        raise ValueError("`exhaustive=True` needs a lattice or subsets, not a continuous box.")
    if exhaustive and domain.num_points > max_points:
        raise ValueError(
            f"An exhaustive check of about 10^{np.log10(domain.width + 1).sum():.1f} points "
            f"exceeds `max_points={max_points}`. Raise it, or search with `exhaustive=False`."
        )
    rng = np.random.default_rng(
        np.asarray(jax.random.key_data(jax.random.key(0) if key is None else key))
    )
    # A NaN from f is reported with its point, and an overflow in a ranking does no harm.
    with np.errstate(all="ignore"):
        search = Search(as_function(f, domain), domain, _FORMS[name, order], rng)
        witness = search.run(num_trials, exhaustive)
    violation = 0.0 if witness is None else witness.violation
    if witness is not None and domain.point_shape is not None:
        witness = dataclasses.replace(witness, points=domain.point_shape.unflatten(witness.points))
    return Report(name, witness is None, violation, witness, search.num_trials, exhaustive)
