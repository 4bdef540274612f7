import multiprocessing
import os
import pty
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from oracles import ROOT, P, Q, U, random_priors, randoms
from scipy import stats

import kkt_auction as ka
from kkt_auction import domains
from kkt_auction.support import limits

PIPELINE = ROOT / "problems/pipeline.toml"
MIXTURE = stats.rv_histogram(([0.75, 0.25], [0, 3, 8]), density=False)


@pytest.mark.parametrize(
    ("distributions", "revenue"),
    [
        ([stats.uniform()] * 2, 5 / 12),
        ([stats.uniform()] * 3, 17 / 32),
        ([stats.uniform(0, i) for i in range(1, 6)], 2.297617),
        ([stats.expon(scale=3)] * 3, 2.751693),
        ([MIXTURE] * 3, 2.374867),
    ],
)
def test_fine_grids_reach_the_continuous_optima_from_below(distributions, revenue):
    priors = [ka.Prior.from_distribution(frozen, 10_000) for frozen in distributions]
    found = ka.Problem(priors, domains.single_item(len(priors))).solve().revenue
    assert revenue - 1e-5 < found < revenue + 5e-7  # the references have six decimals


@given(randoms)
def test_order_statistics_agree_with_enumeration_in_any_chunks(random):
    n = int(random.integers(2, 8))
    priors, rates = random_priors(random, n, most=3), random.integers(0, 4, n) / 3
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "RANKING_CHUNK_SECONDS", random.choice([1e-7, 1e-6, 1]))
        patch.setattr(limits, "INTERPRETED_SECONDS", random.choice([0, 1]))
        auction = ka.Problem(priors, domains.position(n, rates), 0.5).solve()
        interim = auction.interim_allocation
    f = auction.to_frame()["probability"].to_numpy().reshape(auction.allocation.shape[:-1])
    for i, prior in enumerate(priors):
        mass = np.moveaxis(auction.allocation[..., i] * f, i, 0).reshape(len(prior), -1).sum(axis=1)
        assert_allclose(interim[i], mass / prior.probabilities, atol=1e-12)


@pytest.mark.parametrize("units", [1, 40, 2_500])
def test_thousands_of_bidders_do_not_underflow(units):
    n, coin = 5_000, ka.Prior([1, 2], [0.5, 0.5])
    auction = ka.Problem([coin] * n, domains.k_unit(n, units), alpha=0).solve()
    highs = stats.binom(n, 0.5).expect(lambda count: np.minimum(count, units), maxcount=10_000)
    assert auction.welfare == pytest.approx(units + highs, rel=1e-9)
    for i in (0, 60, 900):
        assert auction.interim_allocation[i][1] == pytest.approx(
            stats.binom.cdf(units - 1, i, 0.5), rel=1e-9, abs=0
        )
    outcome = auction.run(np.arange(n) % 2 + 1)
    assert outcome.allocation.sum() == units
    assert set(outcome.payments[outcome.allocation > 0]) == {2}


def test_a_position_auction_needs_no_subset_rows():
    auction = ka.Problem([Q] * 300, domains.position(300, [1, 0.5, 0.25])).solve()
    assert auction.revenue == pytest.approx(8 * 1.75)
    assert_allclose(auction.run([8, 5] + [3] * 298).prices["slots"], [4.5, 3.5 - 15 / 11, 15 / 11])
    assert auction.verify().ok


def test_streaming_keeps_no_table():
    n, prior = 7, ka.Prior(np.arange(10, 19), np.full(9, 1 / 9))
    auction = ka.Problem([prior] * n, domains.knapsack(np.ones(n), 2.5)).solve()
    auction.run([10] * n)
    tracemalloc.start()
    revenue = auction.revenue
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert revenue == pytest.approx(
        ka.Problem([prior] * n, domains.k_unit(n, 2.5)).solve().revenue, rel=1e-12
    )
    assert peak < 9**n * n * 8 / 4


HEAVY = {
    "plain": ([P, Q, U], domains.knapsack([3, 2, 2], 4)),
    "rare and huge": ([ka.Prior([1, 2, 1e9], [0.5, 0.5 - 1e-9, 1e-9])] * 4, domains.k_unit(4, 2)),
    "rare and low": (
        [ka.Prior([0, 5, 6], [1e-9, 0.5 - 1e-9, 0.5])] * 2,
        ka.Domain(2, lambda a: [a >= 0.3, cp.sum(a) == 1]),
    ),
    "pareto": ([ka.Prior.from_distribution(stats.pareto(1.1), 500)] * 20, domains.single_item(20)),
}


@pytest.mark.parametrize("name", HEAVY)
def test_95_percent_intervals_cover(name):
    auction = ka.Problem(*HEAVY[name], alpha=0.7).solve()
    estimates = [auction.estimate(2_000, seed) for seed in range(200)]
    for total in ("objective", "revenue", "welfare"):
        exact, parts = getattr(auction, total), [getattr(e, total) for e in estimates]
        assert 0.90 <= np.mean([abs(p.mean - exact) <= 1.96 * p.stderr for p in parts]) <= 0.995
        assert max(p.stderr for p in parts) < 0.15 * exact


def test_sampling_until_a_relative_error():
    auction = ka.Problem([P, Q, U], domains.k_unit(3, 2)).solve()
    estimate = auction.estimate(relative_error=1e-3)
    assert 5e-4 < estimate.revenue.stderr / estimate.revenue.mean <= 1e-3
    assert abs(estimate.revenue.mean - auction.revenue) < 4 * estimate.revenue.stderr
    with pytest.warns(ka.AuctionWarning, match="Allow more samples"):
        assert auction.estimate(100, relative_error=1e-6).samples == 100
    for bad in ({"samples": 1}, {"seed": -1}, {"relative_error": 0}, {"executor": 4}):
        with pytest.raises(ka.InputError):
            auction.estimate(**bad)


def test_sampled_prices_are_marked():
    auction = ka.Problem([U] * 60, domains.k_unit(60, 20)).solve()
    prices = auction.expected_prices()
    # The price is the 21st highest weight, of −2, 0, 2 and 4.
    exact = 2 * stats.binom.sf(20, 60, 0.25) + 2 * stats.binom.sf(20, 60, 0.5)
    assert prices.names[0] == "supply" and "estimated" in str(prices)
    assert abs(prices.price[0] - exact) < 4 * prices.stderr[0]


def test_sampled_prices_meet_a_rare_huge_value():
    rare = ka.Prior([*range(1, 10), 1e9], [0.1] * 8 + [0.2 - 1e-7, 1e-7])
    auction = ka.Problem([rare] * 12, domains.single_item(12), alpha=0).solve()
    prices = auction.expected_prices()
    assert abs(prices.price[0] - auction.welfare) < 4 * prices.stderr[0] < 0.05 * auction.welfare


def long_problem(n=6):
    return ka.Problem(
        [ka.Prior(np.arange(10, 20), np.full(10, 0.1))] * n,
        domains.knapsack(np.arange(1, n + 1), 8.5),
    )


def test_any_executor_gives_the_same_bits():
    local = long_problem().solve()
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, mp_context=spawn)):
        with executor:
            auction = long_problem().solve()
            assert auction.expectations(executor).revenue == local.revenue
            assert auction.estimate(30_000, 5, executor) == local.estimate(30_000, 5)
    assert local.estimate(30_000, 6).revenue != local.estimate(30_000, 5).revenue


def test_a_dask_cluster_survives_the_loss_of_a_worker(cli):
    distributed = pytest.importorskip("distributed")
    local = long_problem(7).solve()
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", "1"]
        command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(cluster) as client:
                client.wait_for_workers(2, timeout=120)
                executor, futures, done_at_kill = client.get_executor(), [], []

                class Saboteur:
                    def submit(self, *task):
                        futures.append(executor.submit(*task))
                        if len(futures) == 40:
                            futures[0].result()
                            workers[0].kill()
                            done_at_kill.append(sum(future.done() for future in futures))
                        return futures[-1]

                assert long_problem(7).solve().expectations(Saboteur()).revenue == local.revenue
                assert done_at_kill[0] < len(futures) and workers[0].wait() == -signal.SIGKILL
                assert local.estimate(20_000, 1, executor) == local.estimate(20_000, 1)
            remote = cli("solve", PIPELINE, "--json", "--scheduler", address)
            assert remote[:2] == cli("solve", PIPELINE, "--json")[:2]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_stops_the_work():
    screen, terminal = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "kkt_auction",
        "solve",
        PIPELINE,
        "--samples",
        str(10**10),
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        # A background job ignores Ctrl-C, and its children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        try:
            shown, deadline = b"", time.monotonic() + 120
            while b"Sampling" not in shown and time.monotonic() < deadline:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
            assert b"Sampling" in shown and process.stdout.read() == b""
        finally:
            process.kill()
            os.close(screen)
