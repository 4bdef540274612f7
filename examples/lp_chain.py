"""The paper's seven linear programs for a single item all have the optimal revenue as value."""

import kkt_auction as ka

priors = [ka.Prior([3, 4, 5, 8], [0.5, 0.05, 0.3, 0.15])] * 2
revenue = ka.Problem(priors, ka.domains.single_item(2)).solve().revenue

for name, program in ka.single_item_chain(priors).items():
    value = program.solve(solver="HIGHS")
    print(f"{name:5} {value:.6f}")
    assert abs(value - revenue) < 1e-7
