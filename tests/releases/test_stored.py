"""What each release wrote opens whole, and goes on. The samples in data/formats_v* must never be regenerated."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import printed, untrained_weights, weights_from_elsewhere
from tests.helpers import DATA, budget, counts, seeded, small_scenario, turbo

V1, V3 = DATA / "formats_v1", DATA / "formats_v3"
SMALL = "system.symbols=10 snr_db=4 stop.precision=0"
# The command that made each folder, and its budget. The first two were made on another kind of CPU.
SWEEPS = {
    V1 / "default_sweep": ("eval snr_db=4 stop.precision=0", 1000),
    V3 / "sweep": (f"eval {SMALL} detectors=[rake,gaussian,sic,learned,chip_layered,ep]", 500),
    V3 / "coded": (
        f"eval {SMALL} system.symbols=24 system.pilots=4 estimation=turbo "
        "fec=convolutional detectors=[sic] channel.draws=null",
        500,
    ),
    V3 / "ppm": (f"eval {SMALL} modulation=ppm detectors=[chip_sic] channel.draws=null", 500),
    V3 / "varied": (f"eval {SMALL} detectors=[sic] channel.draws=null vary.key=system.users vary.values=[2,3]", 500),
    V3 / "paper": (f"paper experiment=figure8 {SMALL}", 500),
}


def counted(folder):
    (path,) = folder.rglob("results.json")
    return {
        (row.detector, row.iteration, row.value): (row.bits, row.errors)
        for row in uwb.load_results(path).rows
        if row.bits
    }


def resumed(run_command, sample, bits, *changes):
    shutil.copytree(sample, "out", dirs_exist_ok=True)
    return run_command(*SWEEPS[sample][0].split(), f"stop.max_bits={bits}", "output_dir=out", *changes)


@pytest.mark.usefixtures("rough_bounds")
@weights_from_elsewhere
@printed("cannot be verified")
@printed("goes on with the weights crowded")
@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("sample", SWEEPS, ids=lambda path: path.name)
def test_a_sweep_keeps_its_counts_and_goes_on(sample, run_command, tmp_path):
    line, bits = SWEEPS[sample]
    code, output = resumed(run_command, sample, bits)
    assert (code, counted(tmp_path / "out")) == (0, counted(sample)), output
    assert "cannot be verified" not in output or "channel.responses" in output
    code, output = resumed(run_command, sample, 2 * bits)
    assert (code, min(found[0] for found in counted(tmp_path / "out").values())) == (0, 2 * bits), output
    if sample.parent == V3:
        its_weights = ["detectors.learned.checkpoint=crowded"] if "learned" in line else []
        run_command(*line.split(), *its_weights, f"stop.max_bits={2 * bits}", "output_dir=new")
        assert counted(tmp_path / "out") == counted(tmp_path / "new")


@printed("cannot be verified")
@pytest.mark.usefixtures("no_reports")
def test_an_earlier_set_of_channels_is_warned_of_unless_it_is_known_to_differ(run_command, tmp_path):
    code, output = resumed(run_command, V1 / "default_sweep", 1000, "channel.seed=1")
    assert (code, "channel.seed was 0 and is now 1" in output) == (2, True)
    (tmp_path / "out/results.json").unlink()
    code, output = run_command("eval", "snr_db=4", "stop.max_bits=1000", "channel.seed=1", "output_dir=out")
    assert (code, "cannot be verified: channel.responses" in output) == (0, True)


def as_version_3(folder):
    """What f2cea8d recorded of a run: plain settings, and only the hashes of arrays."""

    def plain(node):
        if isinstance(node, dict):
            return {key: plain(value) for key, value in node.items() if key[0] != "_" and key != "sources"}
        return node.split()[0] if isinstance(node, str) and "[" in node else node

    content = json.loads((folder / "state.json").read_text())
    kept = {key: value for key, value in content.items() if key not in ("stops", "cautions", "partial")}
    (folder / "state.json").write_text(json.dumps(kept | {"format_version": 3, "sweep": plain(content["sweep"])}))


@pytest.mark.usefixtures("no_reports")
def test_an_earlier_run_of_a_users_class_resumes_with_a_warning_but_is_no_rename(tmp_path):
    class Mine(uwb.MrcRake): ...

    def run(label):
        return uwb.evaluate(small_scenario(), {label: Mine()}, 4, stop=budget(30), output_dir=tmp_path)

    run("a")
    as_version_3(tmp_path)
    assert {row.detector for row in run("b").rows if row.bits} == {"a", "b"}
    with pytest.warns(UserWarning, match=r"the code of detectors\.a was not recorded"):
        run("a")


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    ("changes", "estimator"),
    [
        ({"estimation_error_db": -12}, "importance"),
        ({"channel": uwb.ChannelSet(torch.eye(4), sources=[0, 1, 1, 1])}, "counting"),
        ({"system": uwb.System(symbols=3, interferer_db=80)}, "counting"),
    ],
)
def test_sums_that_an_earlier_release_got_wrong_are_set_aside(changes, estimator, tmp_path):
    def run(bits):
        scenario = replace(small_scenario(), **changes)
        return uwb.evaluate(
            scenario, {"a": uwb.Lmmse()}, 4, stop=budget(bits), estimator=estimator, output_dir=tmp_path
        )

    run(60)
    as_version_3(tmp_path)
    with pytest.warns(UserWarning, match=r"kept in .*state\.v3\.json"):
        assert run(30).rows[0].bits == 30


def test_training_goes_on(run_command, tmp_path):
    shutil.copytree(V3 / "training", "out")
    line = "system.symbols=10 training.batch_bits=500 training.validate_every=1 trainer.max_steps=3 output_dir=out"
    code, output = run_command("train", *line.split())
    assert (code, "step 3 of 3" in output, "step 2 of" in output, "verified" in output) == (0, True, False, False), (
        output
    )


@untrained_weights
@pytest.mark.filterwarnings("ignore:thiruwb_torch.rake.* has moved:DeprecationWarning")
def test_detectors_open_from_json_and_from_a_pickle():
    stored, layered = torch.load(V3 / "pickled.pt", weights_only=False), uwb.load_detector(V3 / "detector.json")
    scenario, coded = stored.pop("scenario"), stored.pop("coded")
    fresh = {"turbo": uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=10), 3, learn=True), "layered": layered}
    fresh |= {"ep": uwb.ExpectationPropagation(3), "sic": turbo()}
    fresh["turbo"].schedule.scale.data += torch.tensor([0.1, 0.2, 0.3])
    assert (layered.groups, layered.schedule.scale.tolist()) == (2, pytest.approx([0.1, 0.2, 0.3]))
    found, expected = (uwb.evaluate(scenario, one, 4, stop=budget(300)) for one in (stored, fresh))
    assert counts(found) == counts(expected)
    assert coded(uwb.simulate(scenario, 1, seeded()).observe(4)).llr.shape == (1, 5, 3)
    assert (
        len(uwb.vary(scenario, stored, 4, key="detectors.turbo.threshold_db", values=[0, 9], stop=budget(10)).values)
        == 2
    )


def test_a_capture_with_pilots_gives_what_was_found_in_it(run_command):
    assert run_command("detect", f"capture={V3 / 'capture.npz'}", "response_chips=8", "output_dir=out")[0] == 0
    with np.load("out/detections.npz") as found, np.load(V3 / "detected/detections.npz") as stored:
        for name in stored:
            assert found[name].tolist() == stored[name].tolist() or np.allclose(found[name], stored[name], rtol=1e-2), (
                name
            )


def test_reports_keep_their_fields(run_command, tmp_path):
    air = torch.nn.functional.pad(uwb.HrpFrame(uwb.with_fcs(b"near"), sync_symbols=16).chips(), (500, 1500)) + 0j
    (air + 0.05 * torch.randn(len(air), dtype=air.dtype, generator=seeded())).numpy().tofile("air.cfile")
    run_command("frames", "capture=air.cfile", "sample_rate=499.2e6", "codes=9", "output_dir=frames")
    run_command("detect", f"capture={V3 / 'capture.npz'}", "response_chips=8", "output_dir=detected")

    def fields(node, place=""):
        items = (
            node.items()
            if isinstance(node, dict)
            else [("", one) for one in node[:1]]
            if isinstance(node, list)
            else ()
        )
        return {place}.union(*(fields(value, f"{place}.{key}") for key, value in items))

    for name in ("detected/summary.json", "frames/frames.json"):
        assert fields(json.loads((V3 / name).read_text())) <= fields(json.loads((tmp_path / name).read_text()))
    assert (tmp_path / "frames/frames.pcap").read_bytes()[:24] == (V3 / "frames/frames.pcap").read_bytes()[:24]
