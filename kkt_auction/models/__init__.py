"""The paper's full programs in cvxpy: the second, independent road to the optimum."""

from kkt_auction.models.chain import single_item_chain
from kkt_auction.models.matrices import Matrices
from kkt_auction.models.model import Model
from kkt_auction.models.solution import Solution

__all__ = ["Matrices", "Model", "Solution", "single_item_chain"]
