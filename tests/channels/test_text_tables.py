"""Tables as Python's csv module, spreadsheets and other locales write them."""

import csv

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.channels.three_paths import PATHS, assert_reads, numbered

COUNTS = np.pad(np.abs(PATHS) * 18_016, (4, 22)).astype(int)
COUNTS[20] = 7
TAPS = numbered("tap_{}")


def written(folder, rows, separator=","):
    with (folder / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return folder / "a.csv"


def grouped(mark, decimals=""):
    return [f"{count:,}".replace(",", mark) + decimals for count in COUNTS]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("note", ["by the\ndoor", 'a 5" pipe,\n\n# 1;2\n', "1,2\n3"])
def test_a_quoted_cell_may_hold_anything(note, separator, tmp_path):
    rows = [[note, 9000, *COUNTS], ["desk", 9100, *COUNTS], [note, 9050, *COUNTS]]
    header = ["note", "first path\namplitude", *TAPS]
    assert_reads(written(tmp_path, [header, *rows], separator), 3)


def test_a_note_of_two_lines_may_stand_beside_lists(tmp_path):
    rows = [["note", "cir"], *[["by the\ndoor", COUNTS.tolist()]] * 3]
    assert_reads(written(tmp_path, rows), 3)


def test_stray_quotes_hide_no_rows(tmp_path):
    numbers = ",".join(map(str, COUNTS))
    path = tmp_path / "a.csv"
    path.write_text("".join(f"{note},{numbers}\n" for note in ('5" pipe', "a", '6" pipe')))
    assert_reads(path, 3, layout="rows")
    path.write_text("".join(f"{note},{numbers}\n" for note in ("a", '"', "b", '"', "c")))
    with pytest.raises(uwb.InputError, match="line 2"):
        uwb.load_channel(path, layout="rows")


def test_lines_are_counted_through_a_quoted_cell(tmp_path):
    rows = [["note", *TAPS], ["a\nb", *COUNTS], ["c", "?", *COUNTS[1:]]]
    with pytest.raises(uwb.InputError, match="line 4, column 2"):
        uwb.load_channel(written(tmp_path, rows))


@pytest.mark.parametrize("has_header", [False, True])
@pytest.mark.parametrize(("separator", "decimals"), [(";", ",0"), (",", ""), ("\t", "")])
@pytest.mark.parametrize("mark", [" ", "\xa0", "\u202f", "\u2009", "'", "\u2019"])
def test_marks_may_group_thousands(mark, separator, decimals, has_header, tmp_path):
    rows = [TAPS] * has_header + [grouped(mark, decimals)] * 3
    assert_reads(written(tmp_path, rows, separator), 3, layout="rows")


@pytest.mark.parametrize(("mark", "decimals"), [(",", ".0"), (".", ",0")])
def test_a_number_with_both_marks_shows_which_groups(mark, decimals, tmp_path):
    assert_reads(written(tmp_path, [TAPS, *[grouped(mark, decimals)] * 3], ";"), 3)


def test_a_mark_that_may_group_thousands_needs_the_setting(tmp_path):
    path = written(tmp_path, [TAPS, *[grouped(",")] * 3])
    with pytest.raises(uwb.InputError, match=r"channel\.decimal=point if they do"):
        uwb.load_channel(path)
    assert_reads(path, 3, decimal="point")
    path = written(tmp_path, [TAPS, *[grouped(".")] * 3], ";")
    with pytest.warns(UserWarning, match=r"channel\.decimal=comma if it groups"):
        uwb.load_channel(path)
    assert_reads(path, 3, decimal="comma")


UNUSED = [
    ["01.03.2024", "02.03.2024", "13.03.2024"],
    ["01.03.2024 12:00", "", "1/3/24"],
    ["", "2.5", "3.5"],
    ["2.5", "n/a", ""],
    ["1.2.3", "2,5", "3.5"],
    ["", "", ""],
]


@pytest.mark.parametrize("cells", UNUSED)
@pytest.mark.parametrize("place", [0, 1, 34])
def test_an_unused_column_may_hold_anything(cells, place, tmp_path):
    rows = [["range_m", *TAPS, "rssi"], *([n, *COUNTS, -80] for n in (7, 3, 5))]
    for row, cell in zip(rows, ["remark", *cells], strict=True):
        row.insert(place, cell)
    assert_reads(written(tmp_path, rows, ";"), 3)
    first = 2 if place == 34 else 3
    headless = written(tmp_path, rows[1:], ";")
    assert_reads(headless, 3, columns=f"{first}-{first + 31}", layout="rows")


def long_rows(first_name):
    rows = [[at, count, "01.03.2024", at * 7 % 5 or ""] for at, count in enumerate(COUNTS)]
    return [[first_name, "amplitude", "date", "temperature"], *rows]


@pytest.mark.parametrize("first_name", ["tap", "delay_ns", "time"])
@pytest.mark.parametrize("column", [0, 1])
def test_a_blank_among_values_or_their_places_is_refused(first_name, column, tmp_path):
    rows = long_rows(first_name)
    if first_name != "time":
        assert_reads(written(tmp_path, rows), chip_ns=1)
    rows[9][column] = ""
    with pytest.raises(uwb.InputError, match=f"line 10, column {column + 1}: ''"):
        uwb.load_channel(written(tmp_path, rows))


@pytest.mark.parametrize("cell", ["", "#####", "overflow"])
def test_a_tap_without_numbers_is_not_skipped_as_a_label(cell, tmp_path):
    row = [*COUNTS[:4], cell, *COUNTS[5:]]
    with pytest.raises(uwb.InputError, match="in tap_4 is not a number"):
        uwb.load_channel(written(tmp_path, [TAPS, row, row, row]))


def test_a_padded_title_is_no_header(tmp_path):
    record = np.pad(PATHS, (4, 22))
    row = np.column_stack([record.real, record.imag]).ravel()
    rows = [["CIR report", *[""] * 63], row, 2 * row, 3 * row]
    assert_reads(written(tmp_path, rows), 3, layout="real_imag")


@pytest.mark.parametrize("setting", [["Run", "", 3], ["Date", "01.03.2024", 3]])
def test_a_setting_above_the_header_is_no_row(setting, tmp_path):
    rows = [["door", count.real, count.imag] for count in np.pad(PATHS, (4, 22))]
    assert_reads(written(tmp_path, [setting, ["room", "real", "imag"], *rows], "\t"))


SETTINGS = [["Date", "2024-03-01", 3], ["Start time", "12:00", 5], ["Run no.", "", 3]]


@pytest.mark.parametrize("setting", SETTINGS[:2])
@pytest.mark.parametrize("label", ["door", "2024-03-01", 7])
def test_a_setting_above_bare_rows_is_no_row(label, setting, tmp_path):
    rows = [[label, count.real, count.imag] for count in np.pad(PATHS, (4, 22))]
    path = written(tmp_path, [setting, *rows])
    assert_reads(path, columns="2-3", layout="real_imag")


def test_settings_do_not_outvote_a_single_row(tmp_path):
    assert_reads(written(tmp_path, [*SETTINGS, ["door", *COUNTS]]))


@pytest.mark.parametrize("above", [[["p0"]], [["room", "real", "imag"], ["hall"]]])
def test_a_first_row_with_a_gap_is_no_setting(above, tmp_path):
    *header, first = above
    rows = [[f"p{at + 1}", tap.real, tap.imag] for at, tap in enumerate(PATHS)]
    with pytest.raises(uwb.InputError, match=f"line {len(above)}, column 2: ''"):
        uwb.load_channel(written(tmp_path, [*header, [*first, "", 3], *rows]))


def test_i_and_q_may_take_turns_down_a_named_column(tmp_path):
    parts = np.pad(PATHS, (4, 22)).view(float)
    path = written(tmp_path, [["cir"], *parts[:, None]])
    assert_reads(path, layout="real_imag")
    rows = [[room, part] for room in ("door", "hall") for part in parts]
    path = written(tmp_path, [["room", "cir"], *rows])
    with pytest.raises(uwb.InputError, match="under the names real and imag"):
        uwb.load_channel(path, layout="real_imag", group_by="room")


def test_a_gap_in_a_series_is_doubted(tmp_path):
    path = written(tmp_path, [[*TAPS[:-1], "tap_40"], *[COUNTS] * 3])
    with pytest.warns(UserWarning, match=r"have a gap.*channel\.columns"):
        uwb.load_channel(path)
    assert_reads(path, 3, columns="tap_*")


def test_a_total_in_an_unused_column_is_no_response(tmp_path):
    rows = [["range_m", *TAPS], [7, *COUNTS], [3, *COUNTS], ["Summe", *2 * COUNTS]]
    with pytest.raises(uwb.InputError, match="line 4 starts with 'Summe'"):
        uwb.load_channel(written(tmp_path, rows))


def test_a_row_that_is_labelled_as_a_total_is_doubted(tmp_path):
    rows = [["room", *TAPS], ["a", *COUNTS], ["b", *COUNTS], ["Total", *2 * COUNTS]]
    with pytest.warns(UserWarning, match="line 4 is labelled Total"):
        uwb.load_channel(written(tmp_path, rows))


@pytest.mark.parametrize("first", [0, 1, 10])
@pytest.mark.parametrize("form", ["s{}", "S{:02}", "cir_s{}"])
def test_samples_named_s_are_not_s_parameters(form, first, tmp_path):
    header = ["rssi", *numbered(form, first=first)]
    assert_reads(written(tmp_path, [header, *[[-80, *COUNTS]] * 3]), 3)


def test_samples_named_s_may_have_two_parts(tmp_path):
    record = np.pad(PATHS, (4, 22))
    header = [*numbered("s{}_re"), *numbered("s{}_im")]
    assert_reads(written(tmp_path, [header, *[[*record.real, *record.imag]] * 3]), 3)
