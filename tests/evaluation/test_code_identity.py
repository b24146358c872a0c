"""Stored counts keep the identity of the code that made them."""

import importlib
import json
import sys
import warnings

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario
from thiruwb_torch._support.description.compare import compare_descriptions, unknown_values
from thiruwb_torch._support.description.objects import describe

pytestmark = pytest.mark.usefixtures("no_reports")
DETECTOR = """
import torch
import thiruwb_torch as uwb
held = None
{top}

class Mine(uwb.Detector):
    held = held

    def forward(self, observation):
        llr = uwb.MrcRake()(observation).llr_by_iteration
        {inside}
        return uwb.Detection({result})
"""
SETTINGS = "SIGN = {sign}\ndef signed(llr):\n    return {sign} * llr\n"
SCRIPTED = "from own.settings import SIGN\n@torch.jit.script\ndef signed(llr):\n    return {sign} * llr"
HELPER = "def f(module):\n    return module.SIGN"
# The lines at the top of the file and inside forward, and what forward returns.
WAYS = {
    "in the class": ("", "", "{sign} * llr"),
    "a module's value": ("from own import settings", "", "settings.SIGN * llr"),
    "a package's module's value": ("import own.settings", "", "own.settings.SIGN * llr"),
    "getattr": ("from own import settings", "", "getattr(settings, 'SIGN') * llr"),
    "a module's function": ("from own import settings", "", "settings.signed(llr)"),
    "through a helper": ("from own import settings\ndef f(x):\n    return settings.SIGN * x", "", "f(llr)"),
    "an import inside": ("", "from own.settings import signed", "signed(llr)"),
    "a relative import inside": ("", "from . import settings", "settings.SIGN * llr"),
    "a module that is passed": (f"from own import settings as s\n{HELPER}", "", "f(s) * llr"),
    "a package's module that is passed": (f"import own.settings\n{HELPER}", "", "f(own.settings) * llr"),
    "a module imported inside and passed": (HELPER, "import own.settings as s", "f(s) * llr"),
    "a module as a default": ("from own import settings\ndef f(s=settings):\n    return s.SIGN", "", "f() * llr"),
    "a module on the class": ("from own import settings as held", "", "self.held.SIGN * llr"),
    "TorchScript": (SCRIPTED, "", "signed(llr)"),
}


@pytest.fixture
def written(tmp_path, monkeypatch):
    """A function that writes a user's package, and imports its detector as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own").mkdir()

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "own"]:
            del sys.modules[name]

    def write(lines, sign):
        top, inside, result = (line.format(sign=sign) for line in lines)
        (tmp_path / "own/settings.py").write_text(SETTINGS.format(sign=sign))
        (tmp_path / "own/mine.py").write_text(DETECTOR.format(top=top, inside=inside, result=result))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("own.mine").Mine()

    yield write
    forget()


def run(folder, bits=300, **detectors):
    results = uwb.evaluate(small_scenario(), detectors, 8, stop=budget(bits), output_dir=folder / "run")
    return {row.detector: row.errors for row in results.rows if row.bits}


@pytest.mark.filterwarnings("ignore:.*jit.script")
@pytest.mark.parametrize("way", WAYS)
def test_a_change_is_noticed_and_a_new_label_counts_anew(way, written, tmp_path):
    right = run(tmp_path, a=written(WAYS[way], 1))["a"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cannot be verified")
        assert run(tmp_path, a=written(WAYS[way], 1)) == {"a": right}
        # It is noticed each time, and not only the first.
        for _ in range(2):
            with pytest.raises(
                (uwb.InputError, UserWarning), match=r"SIGN was 1 and is now -1|code of (Mine|own.settings)"
            ):
                run(tmp_path, a=written(WAYS[way], -1))
    assert run(tmp_path, b=written(WAYS[way], -1)) == {"a": right, "b": 300 - right}


def test_a_member_that_is_not_read_may_change_unless_the_module_is_used_whole(written):
    def findings(way):
        detector = written(WAYS[way], 1)
        before = describe(detector)
        sys.modules["own.settings"].MAX_BITS = 1000
        return [len(found) for found in compare_descriptions(before, describe(detector))]

    assert findings("a module's value") == findings("a package's module's value") == [0, 0]
    assert findings("a module that is passed") == findings("a module on the class") == [0, 1]


def test_a_module_that_was_stored_by_name_alone_is_a_doubt_and_no_change(written):
    current = describe(written(WAYS["a module on the class"], 1))
    stored = current | {"held": "module own.settings"}
    assert compare_descriptions(stored, current) == (
        [],
        ["the members of module own.settings (held) were not recorded"],
    )


def test_a_run_that_warned_does_not_hand_the_old_counts_to_the_new_code(written, tmp_path):
    way = WAYS["in the class"]
    right = run(tmp_path, a=written(way, 1))["a"]
    for _ in range(2):
        with pytest.warns(UserWarning, match="the code of Mine"):
            run(tmp_path, a=written(way, -1))
    assert run(tmp_path, b=written(way, -1)) == {"a": right, "b": 300 - right}


def test_counts_that_two_versions_made_stay_in_doubt_when_the_first_comes_back(written, tmp_path):
    way = WAYS["in the class"]
    run(tmp_path, a=written(way, 1))
    with pytest.warns(UserWarning, match="the code of Mine"):
        run(tmp_path, 600, a=written(way, -1))
    with pytest.warns(UserWarning, match="some counts of detectors.a may be those of other code"):
        run(tmp_path, 600, a=written(way, 1))


def test_a_folder_of_version_4_that_warned_stays_in_doubt(written, tmp_path):
    run(tmp_path, a=written(WAYS["in the class"], 1))
    path = tmp_path / "run/state.json"
    earlier = {"format_version": 4, "cautions": ["the run was resumed although the code of Mine has changed"]}
    path.write_text(json.dumps(json.loads(path.read_text()) | earlier))
    with pytest.warns(UserWarning, match="may be those of other code"):
        run(tmp_path, a=written(WAYS["in the class"], 1))


def test_only_a_built_in_detector_is_renamed_since_a_users_may_read_a_file(written, tmp_path):
    sign = tmp_path / "sign.txt"
    way = ("import pathlib", "", f"int(pathlib.Path({str(sign)!r}).read_text()) * llr")
    sign.write_text("1")
    right = run(tmp_path, a=written(way, 1), rake=uwb.MrcRake())["a"]
    sign.write_text("-1")
    assert run(tmp_path, b=written(way, 1), mrc=uwb.MrcRake()) == {"a": right, "b": 300 - right, "mrc": right}


def test_code_that_reads_what_has_no_description_resumes_with_a_warning(written, tmp_path):
    way = ("SIGNS = (1 for _ in iter(int, 1))", "assert SIGNS", "llr")
    run(tmp_path, a=written(way, 1))
    with pytest.warns(UserWarning, match="reads a generator, in which a change cannot be seen"):
        run(tmp_path, a=written(way, 1))


@pytest.mark.parametrize("overload", ["", ".Tensor"])
def test_an_operator_of_torch_is_known_by_its_name(overload, written, tmp_path):
    def using(operator):
        return written((f"combine = torch.ops.aten.{operator}{overload}", "", "combine(llr, llr)"), 1)

    run(tmp_path, a=using("add"))
    with warnings.catch_warnings(action="error"):
        run(tmp_path, 600, a=using("add"))
    with pytest.warns(UserWarning, match="the code of Mine"):
        run(tmp_path, 600, a=using("mul"))


def test_an_operator_that_a_user_registered_is_not_known_by_its_name():
    library = torch.library.Library("identity_test", "DEF")
    library.define("scaled(Tensor x) -> Tensor")
    assert any(unknown_values(describe(torch.ops.identity_test.scaled)))


def run_on_own_channel(folder, gain, bits=300, **detectors):
    """Return the errors on a channel whose class has a gain in its code."""
    space = {"uwb": uwb, "torch": torch}
    draw = f"def draw(self, batch, users, generator): return {gain} * torch.ones(batch, users, 1)"
    exec(f"class Own(uwb.Channel):\n taps = 1\n {draw}", space)
    scenario = uwb.Scenario(system=uwb.System(users=1, symbols=10), channel=space["Own"](), rake=uwb.Rake(1))
    results = uwb.evaluate(scenario, detectors, 0, stop=budget(bits), output_dir=folder / "run")
    return {row.detector: row.errors for row in results.rows if row.bits}


def test_after_an_edit_of_the_channel_a_new_label_counts_anew(tmp_path):
    before = run_on_own_channel(tmp_path, 1.0, a=uwb.MrcRake())["a"]
    after = run_on_own_channel(tmp_path / "fresh", 0.5, b=uwb.MrcRake())["b"]
    assert before != after
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"the code of Own \(channel\)"):
            run_on_own_channel(tmp_path, 0.5, a=uwb.MrcRake())
    with pytest.warns(UserWarning, match=r"the code of Own \(channel\)"):
        assert run_on_own_channel(tmp_path, 0.5, b=uwb.MrcRake()) == {"a": before, "b": after}


def test_when_the_first_channel_comes_back_only_what_the_other_counted_is_in_doubt(tmp_path):
    run_on_own_channel(tmp_path, 1.0, untouched=uwb.MrcRake(), grown=uwb.Lmmse())
    with pytest.warns(UserWarning, match="the code of Own"):
        run_on_own_channel(tmp_path, 0.5, 600, grown=uwb.Lmmse(), new=uwb.Amp(1))
    with warnings.catch_warnings(action="error"):
        run_on_own_channel(tmp_path, 1.0, untouched=uwb.MrcRake())
    for label, detector in {"grown": uwb.Lmmse(), "new": uwb.Amp(1)}.items():
        with pytest.warns(UserWarning, match=f"some counts of detectors.{label} may be those of other code"):
            run_on_own_channel(tmp_path, 1.0, **{label: detector})


def test_a_folder_of_version_4_that_warned_of_its_channel_stays_in_doubt(tmp_path):
    run_on_own_channel(tmp_path, 1.0, a=uwb.MrcRake())
    path = tmp_path / "run/state.json"
    earlier = {"format_version": 4, "cautions": ["the run was resumed although the code of Own (channel) has changed"]}
    path.write_text(json.dumps(json.loads(path.read_text()) | earlier))
    with pytest.warns(UserWarning, match="may be those of other code"):
        run_on_own_channel(tmp_path, 1.0, a=uwb.MrcRake())
