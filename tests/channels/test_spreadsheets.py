"""Files as spreadsheets, other languages and interrupted loggers leave them."""

import json

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.channels.three_paths import RECORD, assert_reads, numbered, table

DELAYS_NS = np.array([0, 4, 10.0])
GAINS = np.array([1, 0.5, 0.25])
MAGNITUDES = np.abs(RECORD)


def write(folder, text, name="a.csv"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(("unit", "size_ns"), [("ps", 1e-3), ("ns", 1), ("µs", 1e3)])
def test_delays_keep_their_unit_in_another_language(unit, size_ns, tmp_path):
    text = table(f"Laufzeit [{unit}],Betrag", DELAYS_NS / size_ns, GAINS)
    assert_reads(write(tmp_path, text))


def test_unused_delays_are_doubted_until_they_are_renamed(tmp_path):
    text = table("Laufzeit [ns],re,im", DELAYS_NS, 0.6 * GAINS, 0.8 * GAINS)
    with pytest.warns(UserWarning, match="Rename it delay_ns"):
        uwb.load_channel(write(tmp_path, text))
    assert_reads(write(tmp_path, text.replace("Laufzeit [ns]", "delay_ns")))


def test_unused_times_beside_a_series_are_doubted_unless_a_chip_apart(tmp_path):
    header = ",".join(["Zeit [ns]", *numbered("Messung {}", 4)])
    chips = np.arange(32)
    path = write(tmp_path, table(header, 2 * chips, *[MAGNITUDES] * 4))
    assert_reads(path, 4, layout="columns")
    write(tmp_path, table(header, chips / 2, *[MAGNITUDES] * 4))
    with pytest.warns(UserWarning, match=r"Zeit \[ns\] was not used"):
        uwb.load_channel(path, layout="columns")
    assert_reads(path, 4, layout="columns", sample_period_ns=2)


def test_two_chosen_columns_may_be_i_and_q(tmp_path):
    turned = RECORD * np.exp(1j)
    text = table("Realteil,Imaginärteil,Kanal", turned.real, turned.imag, [5] * 32)
    path = write(tmp_path, text)
    with pytest.warns(UserWarning, match="channel.layout=real_imag"):
        uwb.load_channel(path, columns="1-2")
    assert_reads(path, columns="1-2", layout="real_imag")


def test_merged_cells_are_refused_until_they_are_filled(tmp_path):
    text = "position,delay_ns,gain\nA,0,4\n,4,2\n,10,1\nB,0,8\n,4,4\n,10,2\n"
    with pytest.raises(uwb.InputError, match=r"line 3: position is blank.*every row"):
        uwb.load_channel(write(tmp_path, text))
    filled = text.replace("\n,", "\nA,", 2).replace("\n,", "\nB,")
    assert_reads(write(tmp_path, filled), 2)


def test_a_response_that_was_filled_down_is_not_taken_for_rays(tmp_path):
    assert_reads(write(tmp_path, "1,0,0.5,0,0,0.25,0,0\n" * 5), 5)


def test_a_row_with_only_its_number_is_an_empty_record(tmp_path):
    taps = ",".join(map(str, MAGNITUDES))
    header = ",".join(["id", *numbered("tap_{}")])
    lines = [header, f"1,{taps}", "2" + "," * 32, f"3,{taps}", f"4,{taps}"]
    with pytest.warns(UserWarning, match="skipped 1 of the 4 records"):
        assert_reads(write(tmp_path, "\n".join(lines)), 3)


def test_a_null_among_responses_is_an_empty_record(tmp_path):
    records = [{"cir": None, "rssi": None}] + [{"cir": list(MAGNITUDES), "rssi": 1}] * 2
    with pytest.warns(UserWarning, match="skipped 1 of the 3 records"):
        assert_reads(write(tmp_path, json.dumps(records), "a.json"), 2)


def test_a_json_line_that_was_cut_off_is_named(tmp_path):
    line = json.dumps({"cir": list(MAGNITUDES)}) + "\n"
    with pytest.raises(uwb.InputError, match=r"line 3 is damaged.*remove it"):
        uwb.load_channel(write(tmp_path, 2 * line + line[:40], "a.jsonl"))
