import pytest

from ltp_hpc.errors import NumericalError
from ltp_hpc.linalg.parallel import shared_out


def test_shared_tasks_come_back_in_order_and_every_rank_has_worked(comm):
    done = shared_out(comm, lambda task: (task**2, comm.rank), list(range(7)) if comm.rank == 0 else [])
    if comm.rank == 0:
        assert [square for square, _ in done] == [0, 1, 4, 9, 16, 25, 36]
        assert {rank for _, rank in done} == set(range(comm.size))
    else:
        assert done == []


def test_a_task_that_fails_raises_on_every_rank(comm):
    def work(task):
        if task == 1:
            raise NumericalError("the second task")

    with pytest.raises(NumericalError, match="the second task"):
        shared_out(comm, work, [0, 1, 2] if comm.rank == 0 else [])
