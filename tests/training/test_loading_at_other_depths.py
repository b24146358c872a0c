"""Weights that all iterations share load at any depth, and a checkpoint that does not fit is not called damaged."""

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb


class Net(uwb.IterativeDetector):
    def __init__(self, iterations, is_shared=True, width=2):
        super().__init__(iterations)
        self.layers = torch.nn.ModuleList(torch.nn.Linear(1, width) for _ in range(1 if is_shared else iterations))


class WithAScaleForEachIteration(Net):
    def __init__(self, iterations):
        super().__init__(iterations)
        self.scale = torch.nn.Parameter(torch.ones(iterations))


def saved(detector, folder):
    uwb.save_detector(detector, folder / "net.json")
    return folder / "net.json"


def test_shared_weights_load_at_another_depth(tmp_path):
    trained = Net(8)
    loaded = uwb.load_detector(saved(trained, tmp_path), detector=Net(24))
    assert loaded.iterations == 24
    assert_close(loaded.state_dict(), trained.state_dict())


@pytest.mark.parametrize(
    "make",
    [
        lambda depth: Net(depth, is_shared=False),
        WithAScaleForEachIteration,
        lambda depth: uwb.Amp(depth, learn=True),
        lambda depth: uwb.TurboDetector([uwb.Exact() for _ in range(depth)]),
    ],
)
def test_weights_for_each_iteration_do_not(make, tmp_path):
    with pytest.raises(uwb.InputError, match="its iterations was 3 and is now 5"):
        uwb.load_detector(saved(make(3), tmp_path), detector=make(5))


def test_another_size_is_named(tmp_path):
    with pytest.raises(uwb.InputError, match=r"not like the one .*layers.0.bias was \[2\] and is now \[3\]"):
        uwb.load_detector(saved(Net(2), tmp_path), detector=Net(2, width=3))


def test_a_lazy_layer_is_saved_only_once_it_has_weights(tmp_path):
    def lazy():
        detector = Net(2)
        detector.layers[0] = torch.nn.LazyLinear(2)
        return detector

    with pytest.raises(uwb.InputError, match="lazy layer that has no weights yet"):
        saved(lazy(), tmp_path)
    trained = Net(2)
    assert_close(uwb.load_detector(saved(trained, tmp_path), detector=lazy()).state_dict(), trained.state_dict())


def test_a_list_of_one_network_keeps_its_depth(tmp_path):
    layer = uwb.SoftCancellation()
    layer.weight = torch.nn.Parameter(torch.ones(1))
    path = saved(uwb.TurboDetector(layer, 3), tmp_path)
    assert uwb.load_detector(path, detector=uwb.TurboDetector(layer, 5)).iterations == 5

    path = saved(uwb.TurboDetector([layer] * 3), tmp_path)
    with pytest.raises(uwb.InputError, match="its iterations was 3 and is now 5"):
        uwb.load_detector(path, detector=uwb.TurboDetector([layer] * 5))


def test_an_attribute_that_holds_the_depth_must_be_adjustable(tmp_path):
    class Deep(Net):
        def __init__(self, iterations):
            super().__init__(iterations)
            self.depth = iterations

    path = saved(Deep(3), tmp_path)
    with pytest.raises(uwb.InputError, match="its depth was 3 and is now 5"):
        uwb.load_detector(path, detector=Deep(5))
    Deep.adjustable = ("tolerance", "depth")
    assert uwb.load_detector(path, detector=Deep(5)).depth == 5
