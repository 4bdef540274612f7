"""Can the optimal auction hand out whole bundles, and if not, what does insisting cost?"""

import kkt_auction as ka

prior = ka.Prior([3, 4, 5, 6], [0.6, 0.05, 0.05, 0.3])
bundles = {
    "along a line": [["a", "b"], ["b", "c"], ["c", "d"]],
    "round a triangle": [["a", "b"], ["b", "c"], ["c", "a"]],
}
for name, wanted in bundles.items():
    domain = ka.domains.bundles(wanted)
    auction = ka.Problem([prior] * 3, domain).solve()
    whole = ka.Problem([prior] * 3, domain.indivisible()).solve()
    print(f"Bundles {name}\n{ka.check_integrality(domain)}")
    print(f"This optimum is whole: {auction.is_integral}")
    print(f"Revenue {auction.revenue:.4f}, or {whole.revenue:.4f} with whole bundles")
    print(f"Cost of indivisibility: {whole.cost_of_indivisibility:.4f}\n")
