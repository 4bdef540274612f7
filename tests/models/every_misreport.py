"""The optimum from one dense LP with a row for every misreport. It shares no code with GM1."""

import numpy as np
from scipy.optimize import linprog


def optimum(values, table, G, b, alpha, bic, ex_post, budgets=None, quotas=None, subsidies=True):
    """Over G a ≤ b. `table` holds the probabilities; None if nothing is feasible."""
    n, size = len(values), table.size * len(values)
    place = np.arange(size).reshape(*table.shape, n)
    gains, rows, sums = np.zeros(2 * size), [], {}

    def row(columns, entries):
        made = np.zeros(2 * size)
        made[columns] = entries
        return made

    for profile in np.ndindex(table.shape):
        f = table[profile]
        rows += [(row(place[profile], g), bound) for g, bound in zip(G, b, strict=True)]
        for i, k in enumerate(profile):
            v, own = values[i][k], place[profile][i]
            gains[[own, size + own]] = f * (1 - alpha) * v, f * alpha
            truth = row([own, size + own], [v, -1])
            lies = {None: -truth}
            for bid in range(len(values[i])):
                told = place[(*profile[:i], bid, *profile[i + 1 :], i)]
                lies[bid] = row([told, size + told], [v, -1]) - truth
            for bid, gain in lies.items():
                if not ex_post if bid is None else bic:
                    sums[i, k, bid] = (sums.get((i, k, bid), (0,))[0] + f * gain, 0)
                else:
                    rows.append((gain, 0))
            if budgets is not None and budgets[i] is not None:
                rows.append((row(size + own, 1), budgets[i]))
            if quotas is not None and quotas[i] is not None:
                sums[i] = (sums.get(i, (0,))[0] + row(own, f), quotas[i])
            if not subsidies:
                rows.append((row([own, size + own], [min(values[i][0], 0), -1]), 0))
    A, bounds = zip(*rows, *sums.values(), strict=True)
    signs = [(0, None)] * size + [(None, None)] * size
    result = linprog(-gains, np.array(A), bounds, bounds=signs)
    assert result.status in (0, 2)
    return None if result.status else -result.fun
