"""A solver's dual is not the ironing: GM1 has many optimal duals, and only the shortest is."""

import numpy as np

import kkt_auction as ka

prior = ka.Prior([1, 2, 3, 4], [0.5, 0.05, 0.05, 0.4])
model = ka.Problem([prior] * 2, ka.domains.single_item(2)).gm1("bic")

np.set_printoptions(precision=3, suppress=True)
print("virtual values:", prior.virtual_values())
for solver in ("HIGHS", "CLARABEL"):
    solution = model.solve(solver=solver)
    print(f"\n{solver}'s dual implies:", solution.effective_values[0])
    print("the shortest dual implies:", solution.ironed_values[0])
    assert np.allclose(solution.ironed_values[0], prior.iron().values)
print(solution.multipliers(0).round(4), solution.verify(), sep="\n\n")
