import json
import re
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
from sigmf import sigmffile

import thiruwb_torch as uwb
from tests.expected import printed
from tests.helpers import DATA
from thiruwb_torch.recordings.formats.sigmf import sigmf_samples

CASES = DATA / "cases"


def chips(path):
    samples = sigmf_samples(path)
    return samples.read(0, 0, samples.shape[1])


def recording(folder, data, captures=(), **fields):
    fields = {f"core:{key}": value for key, value in {"datatype": "ri8", "version": "1.2.0", **fields}.items()}
    captures = [{f"core:{key}": value for key, value in capture.items()} for capture in captures]
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    (folder / "a.sigmf-data").write_bytes(bytes(data))
    return folder / "a.sigmf-meta"


@printed("lost 3 samples")
@pytest.mark.parametrize(
    ("name", "most_errors"), [("control", 0), ("one_header", 0), ("two_headers", 0), ("dropped", 1)]
)
def test_the_stored_cases(name, most_errors, run_command, tmp_path):
    arguments = [f"capture={CASES / name}.sigmf-meta", f"link={CASES / 'link.npz'}", "output_dir=out"]
    code, output = run_command("detect", *arguments)
    assert (code, "warning" in output, "lost 3 samples" in output) == (0, most_errors > 0, most_errors > 0), output
    assert json.loads((tmp_path / "out/summary.json").read_text())["detectors"]["sic"]["errors"] <= most_errors


def test_the_advised_chip_is_accepted(run_command):
    arguments = [f"capture={CASES / 'slow.sigmf-meta'}", f"link={CASES / 'link.npz'}", "output_dir=out"]
    advice = re.search(r"set (chip_ns=\S+)", run_command("detect", *arguments)[1])[1]
    assert run_command("detect", *arguments, advice)[0] == 0


@pytest.mark.parametrize("datatype", ["ci16_le", "ci16_be", "cu8", "ri8", "ru16_le", "ci32_le", "cf32_le", "rf64_be"])
def test_samples_equal_those_of_the_sigmf_package(datatype, tmp_path):
    random = np.random.default_rng(0)
    floats = random.normal(size=16).astype(">f8" if "64" in datatype else "<f4").tobytes()
    path = recording(tmp_path, floats if "f" in datatype else random.bytes(64), datatype=datatype)
    np.testing.assert_allclose(chips(path), sigmffile.fromfile(str(path)).read_samples(), atol=1e-6)


def test_segments_follow_the_specification(tmp_path):
    captures = [
        {"sample_start": 1000, "header_bytes": 2, "global_index": 5000},
        {"sample_start": 1002, "header_bytes": 1, "global_index": 5004},
        {"sample_start": 1003},
    ]
    path = recording(tmp_path, [99, 99, 1, 2, 99, 3, 4, 5, 99], captures, offset=1000, trailing_bytes=1)
    with pytest.warns(UserWarning, match="lost 2 samples"):
        samples = sigmf_samples(path)
    expected = [1, 2, 0, 0, 3, 4, 5]
    for start in range(7):
        for end in range(start + 1, 8):
            assert (128 * samples.read(0, start, end - start)).tolist() == expected[start:end]


@pytest.mark.parametrize("starts", [[0, 50], [0, 4, 9, 50], [50]])
def test_segments_past_the_end_are_ignored_as_by_the_sigmf_package(starts, tmp_path):
    path = recording(tmp_path, range(8), [{"sample_start": start} for start in starts])
    with pytest.warns(UserWarning, match="has 8 samples, but a capture segment starts at 50"):
        assert np.array_equal(chips(path), sigmffile.fromfile(str(path)).read_samples())


@pytest.mark.parametrize(("data", "expected"), [([99, 1, 2], [1, 2]), ([99, 1, 2, 3, 99, 99], [1, 2, 3])])
def test_an_ignored_segment_has_no_header_gap_or_frequency(data, expected, tmp_path):
    captures = [
        {"sample_start": 10, "header_bytes": 1, "frequency": 4e9},
        {"sample_start": 13, "header_bytes": 4, "frequency": 5e9, "global_index": 90},
    ]
    with pytest.warns(UserWarning, match="past the end are ignored"):
        assert (128 * chips(recording(tmp_path, data, captures, offset=10))).tolist() == expected


@pytest.mark.parametrize("ending", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf-data"])
def test_archives_and_a_byte_order_mark(ending, tmp_path):
    (tmp_path / "a.sigmf-meta").write_text((CASES / "two_headers.sigmf-meta").read_text(), encoding="utf-8-sig")
    shutil.copy(CASES / "two_headers.dat", tmp_path)
    shutil.copy(CASES / "link.npz", tmp_path / "a.npz")
    path, names = tmp_path / f"a{ending}", ("a.sigmf-meta", "two_headers.dat")
    if ending == ".sigmf-data":
        path.touch()
    else:
        with zipfile.ZipFile(path, "w") if "zip" in ending else tarfile.open(path, f"w:{ending[7:]}") as archive:
            for name in names:
                (archive.write if "zip" in ending else archive.add)(tmp_path / name, f"a/{name}")
                (tmp_path / name).unlink()
    assert (uwb.load_capture(path).received()[0].numpy() == chips(CASES / "control.sigmf-meta")).all()


@pytest.mark.parametrize(
    ("captures", "fields", "message"),
    [
        ([{"sample_start": 0, "global_index": 9}, {"sample_start": 2, "global_index": 3}], {}, "steps back"),
        ([{"sample_start": 0, "header_bytes": 8}], {}, "no samples"),
        ([{"sample_start": 0, "header_bytes": -1}], {}, "core:header_bytes must be"),
        ([], {"dataset": "../secret"}, "a file beside it"),
        ([], {"sha512": 128 * "0"}, "do not match"),
        ([], {"datatype": "cf16"}, "does not define"),
    ],
)
def test_faulty_recordings(captures, fields, message, tmp_path):
    with pytest.raises(uwb.InputError, match=message):
        chips(recording(tmp_path, range(8), captures, **fields))
