"""A wrong reading is warned of, good data is not, and the advice in each message leads to the right responses."""

import json
import re
import textwrap
import warnings

import numpy as np
import pytest
import yaml
from scipy.io import savemat
from scipy.signal import resample_poly

import thiruwb_torch as uwb
from eval.studies import channel_review
from tests.channels.three_paths import PATHS, RECORD, SIZES, SPECTRUM, assert_reads, table

RANDOM = np.random.default_rng(0)
TURNS = np.exp(2j * np.pi * RANDOM.random((8, 1)))
RECORDS = np.pad(PATHS, (10, 32)) * TURNS + 0.002 * RANDOM.normal(size=(8, 96)).view(complex)
COUNTS = (1500 * RECORDS).round()
STATUS = np.column_stack([51_200 + 125 * np.arange(8), np.arange(8) % 3, np.full(8, -78), np.full(8, 96)])
LABELS = np.column_stack([np.full(8, 0.12), np.full(8, 3), np.eye(4)[np.arange(8) % 4]])
PARTS_IN_TURN = np.array([np.roll(RECORD, 2 * n) for n in range(8)] * TURNS).view(float)
RAYS = PATHS[[0, 2, 5]]
DELAYS_NS = np.array([0, 4, 10.0])
LEVELS_DB = 20 * np.log10(np.abs(RAYS))
DEGREES = np.angle(RAYS, deg=True)


def complaint(path, **settings):
    """Return the warnings that loading gives, or its refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            uwb.load_channel(path, **settings)
        except uwb.InputError as error:
            return str(error)
    return " ".join(str(one.message) for one in caught)


def advised(message):
    """Return each run of settings that a message spells out, as the command line would read them."""
    setting = r"channel\.(\w+)=(\[[^\]]*\]|[\w-]+)"
    runs = [re.findall(setting, run[0]) for run in re.finditer(f"(?:{setting} ?)+", message)]
    return [{name: yaml.safe_load(value) for name, value in run} for run in runs]


def save(path, content):
    if path.suffix == ".csv" and not isinstance(content, str):
        content = "\n".join(";".join(f"{x:.8g}" for x in row) for row in content)
    if isinstance(content, str):
        path.write_text(content)
    elif path.suffix == ".npy":
        np.save(path, content)
    elif path.suffix == ".npz":
        np.savez(path, **content)
    else:
        savemat(path, content)
    return path


MISREAD = {
    "status_fields.csv": np.hstack([STATUS, COUNTS]),
    "status_fields.npy": np.hstack([STATUS, COUNTS]),
    "status_fields_above.mat": {"log": np.hstack([STATUS, COUNTS]).T},
    "timestamp.csv": np.column_stack([1.7e5 + RANDOM.random(8), np.abs(RECORDS)]),
    "labels.csv": np.hstack([np.abs(RECORDS).round(3), LABELS]),
    "range.npy": np.column_stack([np.abs(RECORDS), RANDOM.uniform(1, 20, 8)]),
    "both_ends.npy": np.hstack([STATUS, COUNTS, 1000 * LABELS]),
    "short_records.csv": np.column_stack([STATUS[:, 0], np.abs(RECORDS[:, 10:20])]),
    "flag.csv": np.column_stack([np.arange(8) % 2, np.abs(RECORDS)]),
    "distance.csv": np.column_stack([RANDOM.uniform(1, 4, 8).round(2), np.abs(RECORDS)]),
    "parts_in_turn.npy": PARTS_IN_TURN,
    "status_then_parts.npy": np.hstack([STATUS, 1500 * PARTS_IN_TURN]),
    "two_stamps.npy": np.column_stack([1.7e9 + RANDOM.random(8), 500 + RANDOM.random(8), np.abs(RECORDS)]),
    "levels.npy": np.tile(20 * np.log10(np.abs(RECORD) + 1e-4) - 60, (8, 1)),
}


@pytest.mark.parametrize("name", MISREAD)
def test_the_first_advice_mends_a_misreading(name, tmp_path):
    path = save(tmp_path / name, MISREAD[name])
    settings = {}
    for _ in range(2):
        if message := complaint(path, **settings):
            settings |= advised(message)[0]
    assert settings
    assert_reads(path, 8, atol=0.02, **settings)


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
@pytest.mark.parametrize("layout", ["real_imag", "halves"])
def test_status_fields_before_i_and_q(layout, name, tmp_path):
    parts = COUNTS.view(float) if layout == "real_imag" else np.hstack([COUNTS.real, COUNTS.imag])
    path = save(tmp_path / name, np.hstack([STATUS, parts]))
    assert_reads(path, 8, atol=0.02, layout=layout, **advised(complaint(path, layout=layout))[0])
    save(path, np.hstack([STATUS[:, :3], parts]))
    assert "channel.samples" in complaint(path, layout=layout)
    assert_reads(path, 8, atol=0.02, layout=layout, samples=[4, 99])


@pytest.mark.parametrize(("name", "offset_db"), [("power", 30), ("h", 0)])
def test_a_few_levels_without_a_unit(name, offset_db, tmp_path):
    path = save(tmp_path / "a.json", json.dumps({"delay_ns": list(DELAYS_NS), name: list(LEVELS_DB + offset_db)}))
    assert_reads(path, **advised(complaint(path))[0])


@pytest.mark.parametrize("name", ["labels.csv", "range.npy"])
def test_the_second_advice_keeps_the_reading_and_ends_the_warning(name, tmp_path):
    path = save(tmp_path / name, MISREAD[name])
    with pytest.warns(UserWarning, match="timestamps, counters or labels") as caught:
        first = uwb.load_channel(path)
    again = uwb.load_channel(path, **advised(str(caught[0].message))[1])
    np.testing.assert_array_equal(again.responses, first.responses)


@pytest.mark.parametrize(
    ("name", "unit_ns"), [("delays", 4), ("delays", 1000), ("delay_normalised", 30), ("delay_samples", 2)]
)
def test_delays_in_a_unit_that_the_file_does_not_give(name, unit_ns, tmp_path):
    content = {name: (DELAYS_NS / unit_ns).tolist(), "power_db": LEVELS_DB.tolist()}
    path = save(tmp_path / "a.json", json.dumps(content))
    assert "channel.delay_unit_ns" in complaint(path)
    assert_reads(path, delay_unit_ns=unit_ns)


def test_delays_that_number_the_samples_are_doubted(tmp_path):
    path = save(tmp_path / "a.csv", table("delay;amplitude", np.arange(32), np.abs(RECORD), separator=";"))
    assert "channel.delay_unit_ns" in complaint(path)
    assert_reads(path, delay_unit_ns=2)


@pytest.mark.parametrize(("first", "message"), [("n/a", "delay_ns was not used"), (None, "left out 1 of its rays")])
def test_a_faulty_delay_in_json_is_not_passed_over(first, message, tmp_path):
    content = {"delay_ns": [first, 4, 10], "power_db": LEVELS_DB.tolist()}
    assert message in complaint(save(tmp_path / "a.json", json.dumps(content)))


def test_a_refusal_names_the_list_that_was_lost_to_a_word(tmp_path):
    content = {"delay_ns": [0, 4], "power_db": ["n/a", -6], "phase_deg": [0, 90]}
    message = complaint(save(tmp_path / "a.json", json.dumps(content)))
    assert re.search("power_db was not used.*holds several arrays", message)


def test_a_sample_rate_in_the_file_is_not_passed_over(tmp_path):
    path = save(tmp_path / "a.mat", {"h": np.kron(RECORD, [1, 0]), "fs": 1e9})
    assert re.search("fs was not used.*channel.sample_period_ns", complaint(path))
    assert_reads(path, sample_period_ns=1)


@pytest.mark.parametrize("factor", [2, 4])
def test_samples_that_are_closer_than_a_chip(factor, tmp_path):
    taps = uwb.Ieee3a(2).fixed(20).responses.numpy()
    path = save(tmp_path / "a.npy", resample_poly(taps, factor, 1, axis=1))
    assert "channel.sample_period_ns" in complaint(path)
    assert not complaint(path, sample_period_ns=2 / factor)


def test_dense_i_and_q_in_turn(tmp_path):
    taps = uwb.Ieee4a(2).fixed(100).responses.numpy()
    path = save(tmp_path / "a.npy", taps.view(np.float32))
    found = uwb.load_channel(path, taps=taps.shape[1], **advised(complaint(path))[0])
    np.testing.assert_allclose(found.responses, taps, atol=1e-6)


@pytest.mark.parametrize("suffix", [".mat", ".npy"])
def test_a_folder_with_a_file_for_each_part(suffix, tmp_path):
    parts = {"delay": 1e-9 * (DELAYS_NS + 50), "power": LEVELS_DB - 80, "phase": DEGREES, "aoa_az": DEGREES}
    for number in (1, 2):
        for name, values in parts.items():
            padded = np.tile(np.append(values, np.nan), (2 + number, 1))
            save(tmp_path / f"{name}_t00{number}{suffix}", padded if suffix == ".npy" else {name: padded})
    assert advised(complaint(tmp_path))[0] == {"join_files": True}
    assert advised(complaint(tmp_path, join_files=True))[0] == {"unit": "db"}
    channel = assert_reads(tmp_path, 7, join_files=True, unit="db")
    np.testing.assert_allclose(channel.responses[0], PATHS * SIZES[0], atol=1e-3)


def test_parts_that_could_each_pass_for_responses(tmp_path):
    save(tmp_path / "cir_re.npy", RECORDS.real)
    save(tmp_path / "cir_im.npy", RECORDS.imag)
    joined, apart = advised(complaint(tmp_path))[:2]
    assert_reads(tmp_path, 8, atol=0.02, **joined)
    assert len(uwb.load_channel(tmp_path, **apart).responses) == 16
    save(tmp_path / "cir_re.mat", {"x": RECORDS.real})
    assert "only one of each part" in complaint(tmp_path, **joined)


def test_lettered_files_are_no_parts(tmp_path):
    for letter in "abcdef":
        save(tmp_path / f"{letter}.npy", RECORD)
    assert_reads(tmp_path, 6)


@pytest.mark.parametrize("empty", [0, np.nan])
@pytest.mark.parametrize("name", ["a.mat", "a.npy", "a.csv"])
def test_an_empty_record_is_skipped_and_counted(name, empty, tmp_path):
    records = np.abs(RECORDS)
    records[2] = empty
    path = save(tmp_path / name, {"data": records} if name == "a.mat" else records)
    with pytest.warns(UserWarning, match="skipped 1 of the 8 records as empty.*(row|line) 3"):
        assert_reads(path, 7, atol=0.02)


TAPS = np.abs(RECORD).tolist()
NULL_RECORDS = {
    "row": (TAPS, None),
    "record": ({"id": 1, "cir": TAPS}, None),
    "field": ({"id": 1, "cir": TAPS}, {"id": 2, "cir": None}),
    "parts": ({"cir": {"re": list(RECORD.real), "im": list(RECORD.imag)}}, None),
    "rays": ({"delay_ns": list(DELAYS_NS), "power_db": list(LEVELS_DB)}, None),
}


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("kind", NULL_RECORDS)
def test_a_null_record_in_json_is_skipped_and_counted(kind, place, tmp_path):
    record, null = NULL_RECORDS[kind]
    records = [record] * 3
    records.insert(place, null)
    path = save(tmp_path / "a.json", json.dumps(records))
    with pytest.warns(UserWarning, match=f"1 of the 4 records.*(row|cell) {place + 1}"):
        assert_reads(path, 3)


def test_empty_cells_and_files_are_skipped_too(tmp_path):
    save(tmp_path / "a.mat", {"h": np.array([np.zeros(0), RECORD, RECORD], object)})
    save(tmp_path / "b.npy", np.zeros((3, 32)))
    message = complaint(tmp_path)
    assert "skipped 1 of the 3 records" in message
    assert "b.npy holds only empty records" in message


def test_rays_in_any_order_are_not_doubted(tmp_path):
    delays = np.tile(np.arange(12) ** 1.2 * 3e-9, (4, 1))
    gains = np.exp(-delays / 3e-8) * np.exp(2j * np.pi * np.random.default_rng(1).random((4, 12)))
    rising = uwb.load_channel(save(tmp_path / "a.npz", {"a": gains, "tau": delays}))
    path = save(tmp_path / "b.npz", {"a": gains[:, ::-1], "tau": delays[:, ::-1]})
    np.testing.assert_allclose(uwb.load_channel(path, layout="rows").responses, rising.responses, atol=1e-5)


def test_the_ways_on_from_a_layout_that_is_not_read(tmp_path):
    block = "3\n" + "".join(",".join(map(str, line)) + "\n" for line in (DELAYS_NS, LEVELS_DB, DEGREES))
    message = complaint(save(tmp_path / "a.txt", 2 * block))
    assert "blocks of rays" in message
    header = re.search(r"header (\S+)\.", message)[1]
    columns = np.tile([DELAYS_NS, LEVELS_DB, DEGREES], 2)
    assert_reads(save(tmp_path / "a.csv", table(header, np.repeat([0, 1], 3), *columns)), 2)
    code = textwrap.dedent(message.partition("Python:\n")[2])
    from_taps = code.partition("# From rays")[0]
    for lines in (from_taps, code):
        names = {"taps": np.tile(PATHS, (2, 1)), "gain": np.tile(RAYS, (2, 1)), "delay_ns": np.tile(DELAYS_NS, (2, 1))}
        exec(lines, names)
        np.testing.assert_allclose(names["channel"].responses[:, :6], np.tile(PATHS * SIZES[0], (2, 1)), atol=1e-3)


RAY_PAIRS = np.column_stack([DELAYS_NS + 50, np.abs(RAYS)])
REFUSED = {
    "two_columns.csv": (RECORD.view(float).reshape(-1, 2), "channel.layout to real_imag", {"layout": "real_imag"}),
    "one_or_two.csv": ("1,0\n0,0\n0,5\n0,0\n0,0\n0,25\n", "channel.decimal=comma", {"decimal": "comma"}),
    "transposed.npy": (np.tile(RECORD, (3, 1)).T, "channel.layout=columns", {"layout": "columns"}),
    "several.npz": ({"one": RECORD, "two": RECORD[::-1]}, "channel.variable to one of one", {"variable": "one"}),
    "unnamed.csv": (table("x,y", np.arange(32) % 5 + 0.5, abs(RECORD)), "channel.columns", {"columns": "y"}),
    "odd_unit.csv": (table("delay_ticks,gain", *RAY_PAIRS.T), "channel.delay_unit_ns=1", {"delay_unit_ns": 1}),
    "sweep.npy": (SPECTRUM, "channel.frequency_step_mhz", {"frequency_step_mhz": 7.8125}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_setting_that_a_message_names_loads_the_file(name, tmp_path):
    content, advice, settings = REFUSED[name]
    path = save(tmp_path / name, content)
    assert advice in complaint(path)
    assert_reads(path, 3 if name == "transposed.npy" else 1, **settings)


def test_a_refusal_that_no_setting_mends_shows_how_to_build_the_channel(tmp_path):
    assert "uwb.ChannelSet(" in complaint(save(tmp_path / "a.csv", "1,0.5,0.2\n1,0.5\n1,0.4,0.1\n"))
    assert "uwb.ChannelSet(" not in complaint(save(tmp_path / "a.npy", MISREAD["levels.npy"]))


@pytest.mark.parametrize("samples", [[5], [9, 3], "1-4", [0, 4], [1, 99]])
def test_samples_must_be_a_span_of_the_record(samples, tmp_path):
    with pytest.raises(uwb.InputError, match="samples"):
        uwb.load_channel(save(tmp_path / "a.npy", RECORDS), samples=samples)


@pytest.mark.parametrize("model", [uwb.Ieee3a(1), uwb.Ieee4a(1), uwb.Ieee4a(7), uwb.Ieee4a(9)])
def test_good_sets_are_not_doubted(model):
    taps = model.fixed(20).responses.numpy()
    for name, change in channel_review.GOOD.items():
        assert not channel_review.complaints(change(taps, np.random.default_rng(0))), name
