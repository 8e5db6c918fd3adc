import pytest
import torch

from copes.kernels import cpu_ops


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_torch_gets_its_threads_back_even_after_an_error():
    with pytest.raises(ArithmeticError), cpu_ops.torch_on_one_thread():
        with cpu_ops.torch_on_one_thread():
            assert (torch.get_num_threads(), cpu_ops.kernel_threads()) == (1, 3)
        raise ArithmeticError
    assert torch.get_num_threads() == 3


@pytest.mark.parametrize(("cpus", "variable", "wanted"), [(2, "", 2), (8, "", 3), (2, "3", 3)])
def test_a_quota_lowers_the_threads_unless_the_user_set_them(cpus, variable, wanted, monkeypatch):
    monkeypatch.setattr(cpu_ops, "usable_cpus", lambda: cpus)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    cpu_ops.fit_threads_to_quota()
    assert torch.get_num_threads() == wanted
