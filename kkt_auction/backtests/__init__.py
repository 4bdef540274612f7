"""Backtests: read a log of past sales, fit formats on some sales, and replay them on the others.

This folder is a client of the rest of the package, which does not know of it. Importing `files` and
`page` registers a `Backtest` with `export` and `write_report`.
"""

from kkt_auction.backtests import files as files
from kkt_auction.backtests import page as page
