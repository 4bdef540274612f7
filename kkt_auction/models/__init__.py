"""The paper's full programs in cvxpy: the second, independent road to the optimum."""
