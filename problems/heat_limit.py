"""Three plants share a supply limit, and a heat limit on the sum of their squared loads.

The numbers are invented. The mill's and the smelter's priors both need ironing.
"""

import cvxpy as cp

import kkt_auction as ka

priors = {
    "mill": ka.Prior([3, 4, 5, 6], [0.6, 0.05, 0.05, 0.3]),
    "smelter": ka.Prior([3, 4, 5, 8], [0.5, 0.05, 0.3, 0.15]),
    "dairy": ka.Prior([1, 2, 3, 4], [0.25, 0.25, 0.25, 0.25]),
}
domain = ka.Domain(3, lambda a: {"supply": cp.sum(a) <= 1.5, "heat": cp.norm(a) <= 1})
problem = ka.Problem(priors, domain, alpha=0.7)
