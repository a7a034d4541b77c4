"""No call depends on an earlier one: answers are for the function as it is now."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxsub as js
from jaxsub._jax.cache import PROGRAMS
from tests.compilation import compilations

C, O = js.constraints, js.objectives  # noqa: E741
OLD, NEW = np.float32([3, 1, 1]), np.float32([1, 1, 30])
slow = pytest.mark.slow
pytestmark = [pytest.mark.usefixtures("float32_only"), pytest.mark.version_sensitive]


def budget():
    return C.budget(1.0, np.ones(3, np.float32))


def cube():
    return C.box(0, np.ones(3, np.float32))


class Model:
    """Holds weights, as a notebook would, and counts the calls that read them."""

    def __init__(self, weights=OLD):
        self.weights, self.calls = weights.copy(), 0

    def read(self):
        self.calls += 1
        return self.weights

    def reach(self, x):
        return jnp.log1p(self.read() @ x)

    def curve(self, u):
        return jnp.log1p(self.read()[2] * u)

    def of_set(self, mask):
        return jnp.sqrt(jnp.where(mask, self.read(), 0).sum())


class Doubled(O.Objective):
    """A class of the user's that holds another objective, and gives it only part of the point."""

    inner: O.Objective

    def __call__(self, x):
        return 2 * self.inner(x[:3])


@pytest.mark.parametrize("change", ["in place", "rebound"])
def test_maximize_answers_for_the_current_data(change):
    model = Model()
    f = model.reach
    assert js.maximize(f, budget()).value == pytest.approx(np.log(4))
    if change == "in place":
        model.weights[:] = NEW
    else:
        model.weights = NEW.copy()
    with compilations() as names:
        result = js.maximize(f, budget())
    assert names == [] and model.calls == 2
    assert result.x.tolist() == pytest.approx([0, 0, 1], abs=1e-5)
    assert result.value == pytest.approx(np.log(31)) and result.upper_bound >= np.log(31)


def test_proofs_follow_the_data():
    weights = OLD.copy()

    def f(x):
        return jnp.log1p(weights @ x)

    assert js.maximize(f, budget()).method == "Frank-Wolfe, polished"
    weights[1] = -0.5  # The function is still concave, but no longer monotone or DR-submodular.
    with compilations() as names:
        assert js.maximize(f, budget()).method == "local search, as f is concave"
    assert not {"jit(gradient_ascent)", "jit(conclude)"} & set(names)


KEY, POINT = jax.random.key(0), np.float32([0.25, 0.25, 0.5])


def solving(solver, make, constraint=budget, **options):
    def entry_point(model):
        f = make(model)
        return lambda: solver(f, constraint(), **options).value

    return entry_point


def noisy(solver, **options):
    return solving(
        solver, lambda m: lambda x, key: m.reach(x), key=KEY, num_steps=5, num_samples=2, **options
    )


def schedule(model):
    def size(step):
        return model.read()[2] / 1000

    return lambda: js.projected_ascent(jnp.sum, cube(), size, num_steps=2).value


def stack(model):
    rounds = Partial(lambda scale, x: scale * model.reach(x), OLD)
    return lambda: js.online.gradient_ascent(rounds, budget()).values.sum()


def enclose(model):
    f = O.as_objective(model.reach)
    return lambda: f.enclose(POINT).high


def reach(model):
    return model.reach


def update(model):
    learner, f = js.online.gradient_ascent, model.reach
    return lambda: (
        learner.update(f, cube(), learner.update(f, cube(), learner.init(cube()))[0])[1].value
    )


def batch(model):
    def solve(total):
        return js.frank_wolfe(
            model.reach, C.budget(total, np.ones(3, np.float32)), num_steps=3
        ).value

    return lambda: js.solve_batch(solve, np.float32([1, 2])).sum()


def on_mesh(model):
    mesh, f = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2]), model.reach

    def call():
        with jax.set_mesh(mesh):
            return js.frank_wolfe(f, budget(), num_steps=3).value

    return call


def short(make, constraint=budget):
    return solving(js.frank_wolfe, make, constraint, num_steps=3)


# Each makes a call that returns a number, from functions that it builds once.
ENTRY_POINTS = {
    "frank_wolfe": short(reach),
    "sum": short(lambda m: 2 * (O.entropy() + m.reach)),
    "matrix points": short(
        lambda m: lambda x: m.reach(x[0]), lambda: C.budget(1.0, np.ones((1, 3), np.float32))
    ),
    "separable": short(lambda m: O.separable(m.curve, OLD)),
    "concave_of_linear": short(lambda m: O.concave_of_linear(OLD[None], m.curve)),
    "facility_location": solving(
        js.lazy_greedy, lambda m: O.facility_location(OLD[:, None], m.curve)
    ),
    "lovasz": solving(js.single_greedy, lambda m: O.lovasz_extension(m.of_set), cube),
    "sampled": solving(
        js.single_greedy, lambda m: O.multilinear_extension(m.of_set, 3, num_samples=4), cube
    ),
    "exact table": lambda m: lambda: O.multilinear_extension(m.of_set, 3)(POINT),
    "double_greedy": solving(js.double_greedy, reach, cube),
    "certify": solving(js.certify, reach, x=POINT),
    "integers": solving(js.maximize, reach, integer=True),
    "differentiable": solving(js.differentiable(js.local_frank_wolfe), reach),
    "stochastic_frank_wolfe": noisy(js.stochastic_frank_wolfe),
    "boosted_ascent": noisy(js.boosted_ascent, optimizer=0.1),
    "schedule": schedule,
    "online update": update,
    "online run": stack,
    "solve_batch": batch,
    "enclose": enclose,
    "inside a user's class": short(
        lambda m: Doubled(O.as_objective(m.reach)), lambda: C.budget(1.0, np.ones(4, np.float32))
    ),
    "explicit mesh": on_mesh,
}
QUICK = "frank_wolfe", "separable", "exact table", "schedule", "online run", "enclose"
KEYED_ON_THE_FUNCTION = "inside a user's class", "explicit mesh"


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in ENTRY_POINTS]
)
def test_every_entry_point_sees_a_change_and_compiles_nothing_for_it(name):
    model = Model()
    call = ENTRY_POINTS[name](model)
    old = float(call())
    with compilations() as repeated:
        assert float(call()) == old
    with compilations() as changed:
        model.weights[:] = NEW
        new, fresh = float(call()), float(ENTRY_POINTS[name](Model(NEW))())
    assert new == fresh and new != pytest.approx(old, rel=0.01)
    assert repeated == [] and (changed == [] or name in KEYED_ON_THE_FUNCTION)


@pytest.mark.parametrize(
    "name",
    [
        "frank_wolfe",
        *(
            pytest.param(name, marks=slow)
            for name in (
                "sum",
                "matrix points",
                "double_greedy",
                "certify",
                "integers",
                "differentiable",
                "boosted_ascent",
                "solve_batch",
            )
        ),
    ],
)
def test_a_call_traces_the_function_once(name):
    model = Model()
    call = ENTRY_POINTS[name](model)
    model.calls = 0
    call()
    assert model.calls == 1


def test_checks_and_properties_see_a_change():
    exponent = np.float32([0.5])

    def curve(u):
        return (1 + u) ** exponent[0]

    def f(x):
        return curve(x.sum())

    block = O.concave_of_linear(OLD[None], curve)

    def verdicts():
        checks = (
            js.check.dr_submodular(f, cube(), num_trials=50).passed,
            js.check.prove(f, cube()).concave,
        )
        return *checks, bool(block.properties(cube().lower, cube().upper).concave)

    assert verdicts() == (True, True, True)
    exponent[0] = 2
    assert verdicts() == (False, False, False)


def test_new_functions_are_neither_kept_nor_compiled_and_add_nothing_to_the_cache():
    def solve(scale):
        weights = jnp.asarray(scale * OLD)

        def f(x):
            return jnp.log1p(weights @ x)

        assert js.maximize(f, budget()).value == pytest.approx(np.log1p(3 * scale), rel=1e-5)
        return weakref.ref(f), weakref.ref(weights)

    solve(1.0)
    size = len(PROGRAMS)
    with compilations() as names:
        references = [each for scale in range(2, 30) for each in solve(scale)]
    gc.collect()
    assert names == [] and not any(each() is not None for each in references)
    assert len(PROGRAMS) == size


@pytest.mark.parametrize("activation_is_leaf", [False, True], ids=["as in Flax", "as in Equinox"])
def test_a_module_with_new_weights_compiles_nothing(activation_is_leaf):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        weights: jax.Array
        activation: object = dataclasses.field(metadata={"static": not activation_is_leaf})
        dtype: object = dataclasses.field(default=None, metadata={"static": True})

        def __call__(self, x):
            return self.activation(self.weights @ x)

    js.frank_wolfe(Layer(OLD, lambda u: jnp.log1p(u)), budget(), num_steps=3)
    with compilations() as names:
        result = js.frank_wolfe(Layer(NEW, lambda u: jnp.log1p(u)), budget(), num_steps=3)
    assert names == [] and result.value == pytest.approx(np.log(31))


@slow
def test_a_function_that_a_class_calls_only_for_a_bound_is_current_too():
    class Squares(O.Objective):
        above: O.Objective
        scale: float

        def __call__(self, x):
            return self.scale * x @ x

        def majorant(self, lower, upper):
            return self.above

    scale = 1.0
    above = O.as_objective(lambda x: scale * x.sum())
    for scale in 1.0, 5.0:
        assert (
            scale <= js.certify(Squares(above, scale), budget(), POINT).upper_bound < 1.01 * scale
        )


def test_a_mutable_reference_is_refused_by_name():
    weights = jax.new_ref(jnp.ones(3))
    with pytest.raises(ValueError, match=r"reads a mutable `jax\.Ref`"):
        js.frank_wolfe(lambda x: weights[...] @ x, budget())


def test_a_set_may_use_the_library_to_find_its_feasible_point():
    class Simplex(C.Constraint):
        is_down_closed = False

        def feasible_point(self):
            return C.budget(1.0, self.upper, exact=True).feasible_point()

        def linear_maximize(self, direction, state=None):
            return C.Vertex(jax.nn.one_hot(direction.argmax(), 3), direction.max(), True), state

    simplex = Simplex(jnp.zeros(3), jnp.ones(3))
    result = js.maximize(Model(NEW).reach, simplex).raise_on_failure()
    assert result.value == pytest.approx(np.log(31), rel=1e-4)


def test_a_replaced_table_has_its_own_properties():
    f, box = O.multilinear_extension(lambda mask: mask.any(), 2), (jnp.zeros(2), jnp.ones(2))
    assert f.properties(*box).submodular
    assert not f.replace(table=jnp.array([0.0, 0, 0, 1])).properties(*box).submodular


@slow
def test_clear_caches_frees_every_program():
    js.frank_wolfe(Model().reach, budget(), num_steps=3)
    client = jax.devices()[0].client
    before = len(client.live_executables())
    jax.clear_caches()
    gc.collect()
    assert len(PROGRAMS) == 0 and len(client.live_executables()) < before
