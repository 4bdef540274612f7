"""The ascending buy-in procedure can miss the optimum, because its prices never fall."""

import kkt_auction as ka

domain = ka.domains.tree_flow(
    edges=[("x", "y", 2), ("y", "z", 5)],
    requests=[("y", "z", 5), ("x", "z", 2), ("x", "z", 2)],
)
values = {"A": 10, "B": 6, "C": 5}
priors = {name: ka.Prior([value], [1]) for name, value in values.items()}
outcome = ka.Problem(priors, domain).solve().run(values)

print(ka.buy_in(domain, outcome.weights), outcome.explain(), sep="\n\n")
