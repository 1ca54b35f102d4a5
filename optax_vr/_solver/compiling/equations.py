"""Goes through a jaxpr, and through those that its loops, branches and calls hold."""

from collections.abc import Iterator

from jax.extend import core


def all_of(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_of(inner)
