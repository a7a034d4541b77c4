"""Running a list of stages, none of which needs to know whether the data are traced.

On concrete data, Python skips the stages that do not apply, so that they are never compiled. On
traced data all the stages become one program.
"""

import contextlib
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsub._inputs.checks import require
from jaxsub._jax import loops
from jaxsub._jax.cache import PROGRAMS
from jaxsub._jax.compiling import compiling_ahead, type_key
from jaxsub._jax.flags import as_code, both, choose
from jaxsub._jax.types import Flag, PyTree, is_eager, is_traced, on_host
from jaxsub.constraints import Constraint
from jaxsub.objectives import Objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.search.branch.goal import NEEDS_CONCRETE_DATA, Goal
from jaxsub.search.learn import has_one_maximum, learn, with_proofs
from jaxsub.search.state import Candidate, Problem, Stage, State
from jaxsub.solvers.core.driver import Outcome, covering_narrow_fields, is_concrete, solve_in_stages
from jaxsub.solvers.core.preparation import mesh_of, prepare, snapshot_problem
from jaxsub.solvers.core.result import Result


def solve_by(
    stages: tuple[Stage, ...],
    f: ScalarFunction,
    constraint: Constraint,
    key: Array | None = None,
    start: Array | None = None,
    effort: int = 1,
    integer: bool = False,
    goal: Goal | None = None,
) -> Result:
    """Run the stages on a problem. Stages that make random choices need the `key`."""
    f, flat = snapshot_problem(f, constraint, (key, start))
    if goal is not None:
        require(is_concrete(f, flat, (key, start)), NEEDS_CONCRETE_DATA)
    on_mesh = loops.tracks_varying_axes() or mesh_of(f, flat, (key, start)) is not None
    # Inside a compiled program all data are traced, and the prover gets further with concrete ones.
    proved = f if on_mesh else with_proofs(*prepare(f, flat), integer)
    settings = {"stages": stages, "effort": effort, "integer": integer, "goal": goal}
    result = solve_in_stages(_search, proved, constraint, key, start, proves=on_mesh, **settings)
    return result if on_mesh else covering_narrow_fields(result, f, constraint)


def _search(
    f: Objective,
    constraint: Constraint,
    key: Array | None,
    start: Array | None,
    stages: tuple[Stage, ...],
    effort: int,
    integer: bool,
    goal: Goal | None,
    proves: bool,
) -> Outcome:
    f = with_proofs(f, constraint, integer) if proves else f
    problem, state = learn(f, constraint, key, start, effort, integer, goal)
    # If only an assumption says that one start suffices, a closed gap must confirm it.
    may_suffice = has_one_maximum(f, constraint, problem.facts, lambda fact: fact.holds)
    is_search = key is not None and not is_traced((problem, state))
    if is_search and problem.explores and may_suffice:
        end, method = run_stages(stages, problem._replace(explores=False, is_trial=True), state)
        if end.gap_is_closed:
            return _as_outcome(stages, problem, end, method)
    return _as_outcome(stages, problem, *run_stages(stages, problem, state))


def run_stages(stages: Sequence[Stage], problem: Problem, state: State) -> tuple[State, PyTree]:
    """Run each stage that applies. Return the index of the first that claimed the result, too."""
    method: PyTree = 0
    with _preparing_likely(stages, problem, state):
        for index, stage in enumerate(stages):
            method = choose(state.is_named, method, index)
            state = _run_if(stage.applies(problem, state), stage, problem, state)
    return state, method


def _run_if(applies: Flag, stage: Stage, problem: Problem, state: State) -> State:
    run = functools.partial(stage.run, problem, state)
    if not is_traced(applies):
        return on_host(run()) if applies else state
    # Both branches must have one structure, so a skipped stage adds inactive candidates.
    count = len(jax.eval_shape(run).candidates) - len(state.candidates)
    unused = (Candidate(state.x, np.False_, np.False_),) * count
    return loops.when(applies, run, state._replace(candidates=state.candidates + unused))


def _preparing_likely(
    stages: Sequence[Stage], problem: Problem, state: State
) -> contextlib.AbstractContextManager[None]:
    """On the first call for a kind of problem, compile the likely stages in a second thread."""
    if not is_eager() or is_traced((problem, state)):
        return contextlib.nullcontext()
    state = state.with_candidate(state.x, problem.explores)
    likely = tuple(s for s in stages if s.is_likely(problem) and both(s.applies(problem, state)))
    key = likely, problem.effort, type_key((problem.f, problem.constraint))
    if not likely or PROGRAMS.get(key):
        return contextlib.nullcontext()
    PROGRAMS.put(key, True)
    return compiling_ahead(lambda: [stage.run(problem, state) for stage in likely])


def _as_outcome(stages: Sequence[Stage], problem: Problem, state: State, method: PyTree) -> Outcome:
    return Outcome(
        tuple(stage.name for stage in stages),
        state.x,
        (*state.history, state.value),
        state.best_bound,
        state.status,
        which_method=as_code(method),
        integer=problem.integer,
        stopped=state.stopped,
    )
