import re
import threading

import numexpr
import pytest
from threadpoolctl import threadpool_info

from ooc_precision import BudgetError, InputError
from ooc_precision.runtime.memory import MB, Budget, format_size, parse_size, resident_memory
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched


@pytest.mark.parametrize(
    ("text", "size"),
    [("800MB", 8e8), ("4 gb", 4e9), ("1.5G", 1.5e9), ("2GiB", 2**31), ("1e9", 1e9), (123, 123)],
)
def test_sizes_are_read_and_written_back_no_smaller(text, size):
    assert parse_size(text) == size
    assert parse_size(format_size(size)) >= size


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "4 GBs", 0, True, float("nan")])
def test_other_sizes_are_refused(text):
    with pytest.raises(InputError, match="800MB"):
        parse_size(text)


def test_the_budget_that_a_refusal_names_is_accepted():
    with pytest.raises(BudgetError) as refusal:
        Budget("10MB")
    assert Budget(re.search(r"at least (\S+B)", str(refusal.value))[1]).free() > 0


def test_threads_take_no_more_than_a_part_of_a_small_budget():
    small, large = (resident_memory() + room * MB for room in (300, 4000))
    assert [Budget(memory, 64).threads for memory in (small, large)] == [4, 64]
    assert Budget(small, 3).threads == 3
    assert Budget(small, 64).free() > 150 * MB


def test_map_uses_both_threads_keeps_order_and_nests(run):
    both = threading.Barrier(2, timeout=60)

    def task(k):
        both.wait()
        return sum(run.map(abs, [k, -k]))

    assert run.map(task, range(6)) == [0, 2, 4, 6, 8, 10]


def test_an_error_in_a_task_reaches_the_caller(run):
    with pytest.raises(ZeroDivisionError):
        run.map(lambda k: 1 / k, range(-5, 5))


def test_blas_and_numexpr_have_one_thread_in_a_run_and_their_own_number_after():
    def counts():
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return [*blas, numexpr.get_num_threads()]

    before = counts()
    with Run(threads=2):
        assert set(counts()) == {1}
    assert counts() == before


def test_prefetching_keeps_the_order():
    assert list(prefetched(lambda k: k * k, range(5))) == [0, 1, 4, 9, 16]


@pytest.mark.parametrize(
    ("side", "idle", "expected"), [(14_000, 2, 2), (15_500, 2, 1), (1000, 1, 1)]
)
def test_blas_gets_no_threads_that_would_crash_or_share_a_core(side, idle, expected, monkeypatch):
    monkeypatch.setattr("ooc_precision.runtime.run.idle_cores", lambda: idle)
    with Run(threads=2) as run, run.threaded_blas(side=side):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert {pool["num_threads"] for pool in pools} == {expected}


def test_buffers_keep_a_useful_size_when_nothing_is_free():
    budget = Budget()
    budget.limit = resident_memory()
    assert budget.free() == 0 and not budget.fits(1)
    assert 5 * MB < budget.share(0.5) <= 10 * MB
