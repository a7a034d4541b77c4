"""Running a list of stages. No stage needs to know whether the data are traced.

On concrete data, Python skips the stages that do not apply, so they are never compiled. On traced
data, all the stages become one program. Only a run on concrete data can stop early.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsub._inputs.checks import require
from jaxsub._jax import loops
from jaxsub._jax.cache import PROGRAMS
from jaxsub._jax.compiling import compiling_ahead, cost_of, type_key
from jaxsub._jax.flags import as_code, both, choose
from jaxsub._jax.stopping import Watch
from jaxsub._jax.types import Flag, PyTree, is_eager, is_traced, on_host
from jaxsub.constraints import Constraint
from jaxsub.constraints.integer_points import rounded_inwards
from jaxsub.objectives import Objective
from jaxsub.objectives.gradients import value_at
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.search import early
from jaxsub.search.branch.goal import NEEDS_CONCRETE_DATA, Goal
from jaxsub.search.learn import has_one_maximum, learn, with_proofs
from jaxsub.search.state import Candidate, Problem, Stage, State
from jaxsub.solvers.core.driver import (
    Outcome,
    conclude,
    covering_narrow_fields,
    is_concrete,
    solve_in_stages,
)
from jaxsub.solvers.core.preparation import mesh_of, prepare, snapshot_problem
from jaxsub.solvers.core.result import Result, Stop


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
    """Run the stages on a problem.

    Stages that make random choices need the `key`. A run with a key counts as a search. On concrete
    data, a search returns its best point after Ctrl-C, or at the deadline of its `goal`.
    """
    f, flat = snapshot_problem(f, constraint, (key, start))
    watch = None
    if is_concrete(f, flat, (key, start)):
        watch = Watch(stops=key is not None) if goal is None else Watch(goal.is_late, stops=True)
    require(goal is None or watch is not None, NEEDS_CONCRETE_DATA)
    on_mesh = loops.tracks_varying_axes() or mesh_of(f, flat, (key, start)) is not None
    settings = {"stages": stages, "effort": effort, "integer": integer, "goal": goal}
    with watch.catching_ctrl_c() if watch and watch.stops else contextlib.nullcontext():
        # Prove the properties here if possible. Inside a compiled program all data are traced, and
        # the prover can prove more about concrete data.
        proved = f if on_mesh else with_proofs(*prepare(f, flat), integer)
        result = solve_in_stages(
            _search, proved, constraint, key, start, proves=on_mesh, watch=watch, **settings
        )
        result = result if on_mesh else covering_narrow_fields(result, f, constraint)
    if watch is None or not watch.interrupted:
        return result
    # This also reports a Ctrl-C that came after the last check.
    return result.replace(_stopped=int(Stop.INTERRUPTED))


@dataclasses.dataclass
class _Progress:
    """The progress of a run, from which the result is built if the run stops early.

    Attributes:
        states: For each pass through the stages, the state after the last stage that finished.
        method: The index of the stage that gives its name to the result of the last pass.
        has_searched: Whether the local search of the last pass has finished.
    """

    states: list[State] = dataclasses.field(default_factory=list)
    method: PyTree = 0
    has_searched: bool = False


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
    watch: Watch | None,
) -> Outcome:
    f, progress = with_proofs(f, constraint, integer) if proves else f, _Progress()
    if watch is not None:
        _compile_early_stop(stages, f, constraint, integer, goal)
    with contextlib.nullcontext() if watch is None else watch.armed():
        problem, state = learn(f, constraint, key, start, effort, integer, goal)
        # If only an assumption says that one start suffices, make a trial run without extra starts.
        # Accept its result if the gap is closed, and otherwise run the full search.
        may_suffice = has_one_maximum(f, constraint, problem.facts, lambda fact: fact.holds)
        is_search = key is not None and not is_traced((problem, state))
        has_trial = is_search and problem.explores and may_suffice
        if has_trial:
            trial = problem._replace(explores=False, is_trial=True)
            _run_stages(stages, trial, state, progress, watch)
        if not (has_trial and progress.states[-1].gap_is_closed):
            _run_stages(stages, problem, state, progress, watch)
    if watch is None or not (watch.timed_out or watch.interrupted):
        return _as_outcome(stages, progress.states[-1], progress.method, integer)
    points = watch.points if start is None else [start, *watch.points]
    return _stopped_early(stages, f, constraint, integer, goal, progress, points)


def _stopped_early(
    stages: tuple[Stage, ...],
    f: Objective,
    constraint: Constraint,
    integer: bool,
    goal: Goal | None,
    progress: _Progress,
    points: list[Array],
) -> Outcome:
    constraint = rounded_inwards(constraint)[0] if integer else constraint
    end = early.last_state(f, constraint, integer, progress.states, points)
    # `solve_by` reports an interrupt itself. Leaving `stopped` as `None` when there is no goal lets
    # `conclude` reuse the program that it compiled for uninterrupted runs.
    end = end._replace(stopped=None if goal is None else int(Stop.TIME_LIMIT))
    method = progress.method if progress.has_searched else len(stages)
    return _as_outcome(stages, end, method, integer)


def _compile_early_stop(
    stages: tuple[Stage, ...],
    f: Objective,
    constraint: Constraint,
    integer: bool,
    goal: Goal | None,
) -> None:
    """On the first call for a kind of problem, compile the programs that run after a deadline.

    In a later call the stages are compiled already, so a short time limit is better spent on them.
    """
    key = _compile_early_stop, stages, integer, type_key((f, constraint))
    is_first = PROGRAMS.add_if_absent(key)
    has_deadline = goal is not None and goal.deadline < math.inf
    # This compiles the programs by running them, which would evaluate a slow black box.
    if is_first and has_deadline and not cost_of(value_at, f, constraint.lower).has_callbacks:
        outcome = _stopped_early(stages, f, constraint, integer, goal, _Progress(), [])
        conclude(f, constraint, outcome)


def _run_stages(
    stages: Sequence[Stage],
    problem: Problem,
    state: State,
    progress: _Progress,
    watch: Watch | None,
) -> None:
    """Run each stage that applies, and record the progress after each."""
    progress.states.append(state)
    progress.method, progress.has_searched = 0, False
    with _preparing_likely(stages, problem, state):
        for index, stage in enumerate(stages):
            progress.method = choose(state.is_named, progress.method, index)
            applies = stage.applies(problem, state)
            progress.states[-1] = state = _run_if(applies, stage, problem, state)
            if watch is not None:
                progress.has_searched |= stage.ends_search and bool(applies)
                if state.stopped == Stop.INTERRUPTED:  # The stage caught the exception itself.
                    watch.interrupted |= not watch.timed_out
                    return
                watch.points.clear()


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
    if not (likely and PROGRAMS.add_if_absent(key)):
        return contextlib.nullcontext()
    return compiling_ahead(lambda: [stage.run(problem, state) for stage in likely])


def _as_outcome(stages: Sequence[Stage], state: State, method: PyTree, integer: bool) -> Outcome:
    return Outcome(
        (*(stage.name for stage in stages), early.METHOD),
        state.x,
        (*state.history, state.value),
        state.best_bound,
        state.status,
        which_method=as_code(method),
        integer=integer,
        stopped=state.stopped,
    )
