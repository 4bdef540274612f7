"""Pictures. Each function draws on the given matplotlib axes, or on new ones, and returns them.

An axis turns logarithmic, and says so, where a few values would squeeze the rest.
"""

from kkt_auction.backtests.plots import backtest as backtest
from kkt_auction.backtests.plots import recovered_values as recovered_values
from kkt_auction.report import plots as _of_results
from kkt_auction.report.plots import *  # noqa: F403

__all__ = ["backtest", "recovered_values"]
__all__ += _of_results.__all__
