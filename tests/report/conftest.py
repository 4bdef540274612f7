import pytest


@pytest.fixture
def no_drawing(monkeypatch):
    """For tests of a page's words. Its pictures take most of the time."""
    monkeypatch.setattr("kkt_auction.report.parts.render", lambda *_: b"")
