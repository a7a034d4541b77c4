"""Choosing XLA's options for a program on the CPU, where compiling is most of a first answer."""

import functools
import math
import os
from typing import TypeAlias

import jax
from jax.extend import core

from jaxsub._jax.interpreter import Program, equations

Options: TypeAlias = tuple[tuple[str, str | int], ...]

# Optimising the machine code of one operation takes as long as it saves on so many array entries.
_BREAK_EVEN = 2**17
# A `while` loop is taken to make so many passes. One inside another loop mostly starts warm, or
# guards work that is seldom done, and counts once.
_PASSES = 32
# In float32, a sum of so many terms is accurate enough in one pass.
_SHORT_SUM = 1024


def always() -> Options:
    """Return the options that every program needs."""
    # With one core, these fusions keep memory from every pass of a loop.
    return (("xla_cpu_experimental_ynn_fusion_type", ""),) if _fusions_leak() else ()


def tuned(program: Program, num_runs: float) -> Options:
    """Return the options that give the least wait for compiling a jaxpr and running it so often."""
    if jax.default_backend() != "cpu":
        return ()
    options, steps = always(), list(equations(program))
    sums = (step for step in steps if step.primitive.name == "reduce_sum")
    if all(_size(step.invars[0]) <= _SHORT_SUM * _size(step.outvars[0]) for step in sums):
        # That pass makes three kernels of each reduction, a third of all that a solver has.
        options += (("xla_disable_hlo_passes", "tree_reduction_rewriter"),)
    if num_runs * _work(program, _PASSES) <= _BREAK_EVEN * len(steps):
        options += (("xla_backend_optimization_level", 0),)
        if jax.__version_info__ < (0, 11):  # Its older code generator is twice as quick.
            options += (("xla_cpu_use_fusion_emitters", False),)
    return options


def fuses_small_loops() -> bool:
    """Return whether XLA makes one kernel of a loop of small steps, which then launches nothing."""
    return jax.default_backend() == "cpu" and jax.__version_info__ >= (0, 11)


def _work(program: Program, passes: int) -> int:
    """Estimate how many array entries one run computes."""
    work = 0
    for step in program.eqns:
        inner = list(core.jaxprs_in_params(step.params))
        if step.primitive.name in ("scan", "while"):
            work += step.params.get("length", passes) * sum(_work(each, 1) for each in inner)
        elif inner:
            work += sum(_work(each, passes) for each in inner)
        else:
            work += sum(map(_size, step.outvars))
    return work


def _size(variable: core.Var) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


@functools.cache
def _fusions_leak() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores == 1 and jax.__version_info__ >= (0, 11) and jax.default_backend() == "cpu"
