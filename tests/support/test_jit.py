"""A fault in numba's cache costs a compilation, and nothing else."""

import errno
import os
import shutil

import numba
import pytest

from kkt_auction.support import jit


def double(x):
    return 2 * x


def fresh():
    """What a new process would get."""
    return jit._dispatcher.__wrapped__(double)


def comes_from_the_cache(argument=21):
    function = fresh()
    assert function(argument) == 2 * argument
    return bool(function.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def with_damaged_machine_code(data):
    start = data.index(b"\x7fELF") if b"\x7fELF" in data else len(data) // 4
    return data[:start] + bytes(200) + data[start + 200 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], with_damaged_machine_code],
    ids=["empty", "cut off", "overwritten"],
)
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    assert not comes_from_the_cache()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_full_disk(folder, monkeypatch, suffix):
    def replace(source, target, real=os.replace):
        if target.endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        assert [comes_from_the_cache(), comes_from_the_cache()] == [False, False]
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


def test_a_folder_that_can_no_longer_be_used(folder):
    function = fresh()
    shutil.rmtree(function.stats.cache_path)
    (folder / function.stats.cache_path).touch()
    assert function(21) == 42


def test_the_code_of_another_signature_is_not_run(folder):
    comes_from_the_cache(21), comes_from_the_cache(0.25)
    for_integers, for_floats = sorted(folder.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert not comes_from_the_cache(0.25)
