"""Choose how an expectation is taken: by the quickest algorithm that applies, or by sampling."""

from __future__ import annotations

from kkt_auction.mechanism.expectations.all_profiles import AllProfiles
from kkt_auction.mechanism.expectations.blocks import ByBlocks
from kkt_auction.mechanism.expectations.convolution import ByConvolution
from kkt_auction.mechanism.expectations.merit_order import ByMeritOrder
from kkt_auction.mechanism.expectations.multisets import ByMultisets, classes_of
from kkt_auction.mechanism.expectations.ranks import ByRanks
from kkt_auction.mechanism.expectations.sample import Sample, affordable_samples
from kkt_auction.mechanism.expectations.way import Profiles, Question, Way
from kkt_auction.mechanism.rule import Rule, parts_of
from kkt_auction.solvers.catalogue import PublicProject
from kkt_auction.solvers.structure.merit_order import MeritOrder
from kkt_auction.solvers.structure.written import WrittenProject
from kkt_auction.support import limits
from kkt_auction.support.errors import TooLargeError

MULTISETS = ByMultisets.name
#: The questions that can be answered by blocks or by multisets.
_ADDITIVE = (Question.INTERIM, Question.MEAN_VALUES)


def quickest_way(rule: Rule, question: Question = Question.INTERIM) -> Way:
    """Choose the way of summing that answers a question exactly in the least estimated time.

    Order statistics on a ranking domain come first, then independent blocks. Otherwise the time
    estimates decide, unless `rule.multisets` forces or forbids summing over multisets.
    """
    maximiser = rule.maximiser
    if maximiser.ranks and (way := ByRanks(rule, maximiser.ranks)).answers(question):
        return way
    if question in _ADDITIVE and (parts := parts_of(rule)):
        return ByBlocks(rule, parts, quickest_way)
    ways: list[Way] = [AllProfiles(rule)]
    if isinstance(maximiser, MeritOrder):
        ways.append(ByMeritOrder(rule, maximiser))
    if isinstance(maximiser, PublicProject | WrittenProject):
        ways.append(ByConvolution(rule, maximiser.project))
    best = min(ways, key=lambda way: way.seconds(question))
    seconds = best.seconds(question)
    asked = rule.method == MULTISETS
    wanted = asked or (rule.method is None and seconds >= limits.SYMMETRY_SECONDS)
    if wanted and question in _ADDITIVE and (classes := classes_of(rule)):
        alike = ByMultisets(rule, classes)
        return alike if asked or alike.seconds(question) < seconds else best
    return best


def exact_way(rule: Rule, question: Question, max_seconds: float, way_out: str) -> Way:
    """Return the quickest exact way to answer a question, if it takes at most `max_seconds`.

    Otherwise raise `TooLargeError`, with a message that ends with the advice `way_out`.
    """
    way = quickest_way(rule, question)
    if way.seconds(question) > max_seconds:
        raise TooLargeError(
            f"{question.value} would take longer than the limit of {max_seconds:g} s. {way_out}"
        )
    return way


def profiles_within(
    rule: Rule, max_seconds: float, extra_each: float, sample_seconds: float, seed: int = 0
) -> Profiles:
    """Choose the profiles to average over: all of them, or a sample if they would take too long.

    Enumeration may take `max_seconds`, and a sample is sized to take about `sample_seconds`. Each
    profile takes a solve, and `extra_each` seconds more.
    """
    if rule.weight_vectors <= float(
        max_seconds / (rule.maximiser.effort.warm_seconds + extra_each)
    ):
        return AllProfiles(rule)
    return Sample(rule, affordable_samples(rule.maximiser, sample_seconds, extra_each), seed)
