import torch

from firstguess_kernels.transfers import moved
from support.second_device import counting, second_device


def test_tensors_of_any_types_and_layouts_go_to_a_device_and_back_in_one_copy_each():
    tensors = [torch.arange(3).int(), torch.ones(0, 2), torch.rand(3, 5).double().T, torch.ones(())]
    with second_device() as device, counting() as traffic:
        back = moved(moved(tensors, device), "cpu")
    assert traffic.transfers.total() == 2
    torch.testing.assert_close(back, tensors, rtol=0, atol=0)
