"""Facts keep their sources through sums, assumptions and `jit`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsub as js
from jaxsub.properties import Fact, Facts, Properties, as_properties, names_in

PROVED, ASSUMED, REFUTED, UNKNOWN = "proved", "assumed", "refuted", "unknown"
CUBE = jnp.zeros(2), jnp.ones(2)
O = js.objectives  # noqa: E741
CUT, PAIR = O.graph_cut([[0, 1], [1, 0]]), O.quadratic([[0, 1], [1, 0]], [0, 0])


def source(fact):
    if fact.holds:
        return ASSUMED if fact.trust else PROVED
    return REFUTED if fact.refuted else UNKNOWN


@pytest.mark.parametrize(
    ("f", "sources"),
    [
        (CUT, [PROVED, PROVED, REFUTED, REFUTED]),
        (O.as_objective(jnp.sum, assume="dr_submodular"), [ASSUMED, ASSUMED, UNKNOWN, UNKNOWN]),
        (O.concave_of_linear(np.eye(2), jnp.log1p), [ASSUMED] * 4),
        (O.separable(jnp.sqrt, [1, 1], assume="concave"), [PROVED, ASSUMED, UNKNOWN, ASSUMED]),
        (CUT + jnp.sum, [UNKNOWN] * 4),
        (PAIR + jnp.sum, [REFUTED, REFUTED, UNKNOWN, UNKNOWN]),
        # Rounding cannot tell a zero eigenvalue from a positive one.
        (O.quadratic(-np.ones((2, 2)), [2, 2]), [PROVED, PROVED, PROVED, UNKNOWN]),
    ],
)
def test_each_fact_knows_its_source(f, sources):
    facts = jax.jit(type(f).facts)(f, *CUBE)
    assert [source(fact) for fact in facts] == sources


def test_a_sum_with_a_refuted_term_is_not_left_to_the_caller():
    assert (PAIR + jnp.sum).properties(*CUBE)[:2] == (False, False)
    assert (CUT + jnp.sum).properties(*CUBE)[:2] == (None, None)


def test_a_consequence_names_the_assumptions_that_it_rests_on():
    nothing = Facts.proved_by(Properties())
    facts = nothing.assuming(as_properties("submodular, concave"))
    assert names_in(facts.dr_submodular.trust) == ("submodular", "concave")
    assert not facts.without(facts.concave.trust).dr_submodular.holds
    assert facts.without(facts.concave.trust).submodular.holds
    assert names_in(nothing.assuming(as_properties("DR-submodular")).submodular.trust) == (
        "dr_submodular",
    )


def test_an_assumption_adds_nothing_to_a_proof_and_does_not_undo_a_refutation():
    facts = CUT.facts(*CUBE).assuming(as_properties("dr_submodular, monotone"))
    assert (source(facts.dr_submodular), source(facts.monotone)) == (PROVED, REFUTED)


def test_traced_facts_agree_with_concrete_ones():
    def reason(flags):
        terms = [
            Facts.proved_by(Properties(*flags)),
            Facts.proved_by(Properties(True, None, None, True)),
        ]
        facts = Facts.of_sum(terms).assuming(as_properties("monotone, concave"))
        return [(fact.holds, fact.refuted, fact.usable, fact.trust) for fact in facts]

    cases = list(itertools.product([False, True], repeat=4))
    traced = jax.vmap(lambda flags: jax.tree.map(jnp.int32, reason(flags)))(np.array(cases))
    np.testing.assert_array_equal(np.moveaxis(traced, -1, 0), list(map(reason, cases)))


def test_what_is_known_while_tracing_stays_known():
    assert jax.jit(lambda: Fact.decided(True))().holds is True
