"""A reading accounts for every array, column and axis that may be part of the response, or says what it left out."""

import json
import re

import numpy as np
import pytest
from scipy.io import savemat

import thiruwb_torch as uwb
from tests.channels.three_paths import (
    CASES,
    DB,
    DEGREES,
    HERTZ,
    PATHS,
    SIZES,
    SPECTRUM,
    assert_reads,
    numbered,
    table,
    wide,
)

RAYS, DELAYS = PATHS[[0, 2, 5]], np.array([30, 34, 40.0])
# Four measurements of the three paths, each with phases of its own.
FOUR = np.pad(PATHS, (8, 34)) * np.exp(2j * np.pi * np.random.default_rng(1).random((4, 48)))


def assert_is(path, expected, **settings):
    found = uwb.load_channel(path, taps=6, **settings).responses
    np.testing.assert_allclose(found, np.atleast_2d(expected) * SIZES[0], atol=2e-3)


def saved(tmp_path, text, name="a.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def rows(header, *lines):
    return "\n".join([header, *(",".join(map(str, line)) for line in lines)]) + "\n"


@pytest.mark.parametrize(
    ("name", "count", "settings"),
    [
        *((name, 8, {}) for name in ("sionna_array.npz", "quadriga.mat")),
        *((name, 4, {}) for name in ("cir_r_cir_i.jsonl", "long_table.csv")),
        *((name, 4, {"layout": "real_imag"}) for name in ("iq_middle_axis.npy", "iq_interleaved.csv")),
        *((name, 5, {}) for name in ("list_in_cell.csv", "list_in_cell_2.csv")),
        *((name, 1, {}) for name in ("ray_angles.csv", "sweep_bare_phase.csv")),
        ("passband_scan.csv", 3, {"sample_period_ns": 0.061, "atol": 0.13}),
    ],
)
def test_the_stored_cases(name, count, settings):
    channel = assert_reads(CASES / name, count, **{"atol": 0.02, **settings})
    assert channel.responses.is_complex() == (not name.startswith("list"))


@pytest.mark.parametrize("name", ["iq_middle_axis.npy", "iq_interleaved.csv", "passband_scan.csv"])
def test_the_stored_cases_that_need_a_setting_name_it(name):
    with pytest.warns(UserWarning, match="may be misread") as caught:
        uwb.load_channel(CASES / name)
    assert any(re.search("channel.(layout=real_imag|sample_period_ns, or)", str(one.message)) for one in caught)


@pytest.mark.parametrize("shape", [(2, 2, 2, 2, 5, 1), (1, 5, 1, 5, 1, 5, 7), (3, 1, 1, 2, 5)])
@pytest.mark.parametrize("has_antennas", [False, True])
def test_sionnas_arrays_with_unsorted_and_padded_paths(shape, has_antennas, tmp_path):
    steps = shape[-1:] if len(shape) > 5 else ()
    links = shape[: len(shape) - len(steps) - 1]
    a = np.broadcast_to(np.append(RAYS[[2, 0, 1]], [0, 0]).reshape(5, *[1] * len(steps)), shape).copy()
    tau = np.broadcast_to(np.append(1e-9 * DELAYS[[2, 0, 1]], [-1, -1]), (*links, 5)).copy()
    # The first transmitter reaches the last receiver by no path.
    a[(..., -1, slice(None), 0, slice(None), slice(None), *[slice(None)] * len(steps))] = 0
    tau[..., -1, :, 0, :, :] = -1
    np.savez(tmp_path / "a.npz", a=a, tau=tau if has_antennas else tau[..., 0, :, 0, :], doppler=tau, phi_r=tau)
    count = np.count_nonzero(a) // 3
    assert_is(tmp_path / "a.npz", np.tile(PATHS, (count, 1)))
    assert "which have no path" in " ".join(uwb.load_channel(tmp_path / "a.npz").report)


def test_each_link_gets_its_own_delays(tmp_path):
    tau = 1e-9 * (10 + np.stack([np.zeros(4), 2 * np.arange(1, 5)], 1)).reshape(2, 2, 2)
    np.savez(tmp_path / "a.npz", a=np.ones((2, 2, 2, 2, 2, 1), complex), tau=tau)
    second = uwb.load_channel(tmp_path / "a.npz").responses[:, 1:].abs().argmax(1) + 1
    assert second.tolist() == [1, 1, 2, 2, 1, 1, 2, 2, 3, 3, 4, 4, 3, 3, 4, 4]


def test_other_arrays_of_rays(tmp_path):
    coeff, delay = np.tile(RAYS[:, None], (3, 3, 1, 3)), 1e-9 * (DELAYS[:, None] + [0, 50, 100])
    for content in (
        {"coeff": coeff, "delay": delay},
        {"c": {"coeff": coeff, "delay": np.broadcast_to(delay, coeff.shape)}},
        {"coeff": coeff[..., 0], "delay": delay[:, :1]},
        {"a": np.tile(RAYS, (27, 1)), "tau": 1e-9 * DELAYS},
    ):
        savemat(tmp_path / "a.mat", content)
        assert_is(tmp_path / "a.mat", np.tile(PATHS, (9 if np.ndim(content.get("coeff")) == 3 else 27, 1)))
    columns = {"delay": 1e-9 * DELAYS, "power": 20 * np.log10(abs(RAYS)) - 90, "phase": [0, 90, 180], "aoa_az": DELAYS}
    padded = {
        name: np.pad([values] * 2, [(0, 1), (0, 2)], constant_values=np.nan)
        for name, values in ((k, np.array(v, float)) for k, v in columns.items())
    }
    np.savez(tmp_path / "a.npz", **padded)
    assert_is(tmp_path / "a.npz", [PATHS, PATHS], unit="db")


def test_delays_that_cannot_be_placed_are_not_dropped_in_silence(tmp_path):
    np.savez(tmp_path / "a.npz", h=np.tile(RAYS, (2, 2, 1)), delay=1e-9 * np.tile(DELAYS, (2, 1)))
    with pytest.raises(uwb.InputError, match="which delays are whose"):
        uwb.load_channel(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", h=FOUR, tau=DELAYS)
    with pytest.warns(UserWarning, match="tau was not used.*channel.sample_period_ns"):
        uwb.load_channel(tmp_path / "a.npz")
    assert "and not tau" in " ".join(assert_reads(tmp_path / "a.npz", 4, sample_period_ns=2).report)


LEVEL, PHASE = 20 * np.log10(abs(RAYS)), np.angle(RAYS, deg=True)


@pytest.mark.parametrize("direction", ["aoa_deg", "AngleOfArrival", "azimuth (deg)", "phi_r", "angle_deg", "dir_deg"])
def test_a_direction_is_no_phase(direction, tmp_path):
    assert_is(saved(tmp_path, table(f"delay_ns,{direction},power_dB,phase_deg", DELAYS, DELAYS, LEVEL, PHASE)), PATHS)
    path = saved(tmp_path, table(f"toa_ns,{direction},path_loss_dB", DELAYS, DELAYS, 80 - LEVEL))
    if direction == "angle_deg":
        with pytest.warns(UserWarning, match="may be a direction"):
            uwb.load_channel(path)
    else:
        assert_is(path, abs(PATHS))


@pytest.mark.parametrize(("key", "names"), [("rx", (0, 1)), ("receiver_id", ("hall", "lab")), ("UE", (7, 3))])
@pytest.mark.parametrize("order", [range(5), (3, 0, 1, 4, 2)])
def test_each_receivers_rays_stay_apart(key, names, order, tmp_path):
    lines = [(names[n > 2], n // 2, DELAYS[n % 3] + 11 * (n > 2), LEVEL[n % 3], PHASE[n % 3]) for n in order]
    two = PATHS * [1, 1, 1, 1, 1, 0] * np.linalg.norm(PATHS) / np.linalg.norm(PATHS[:5])
    expected = [PATHS, two][:: -1 if order[0] else 1]
    assert_is(saved(tmp_path, rows(f"{key},cluster,delay_ns,power_db,phase_deg", *lines)), expected)
    path = saved(tmp_path, rows("desk,cluster,delay_ns,power_db,phase_deg", *lines[::-1]))
    with pytest.warns(UserWarning, match=re.escape("channel.group_by=[desk]")):
        uwb.load_channel(path)
    assert len(uwb.load_channel(path, group_by="desk").responses) == 2
    assert len(uwb.load_channel(path, group_by=[]).responses) == 1


@pytest.mark.parametrize("header", ["frame,tap", "time,sample_idx", "sample,tap", "whatever,bin", "packet,delay_ns"])
@pytest.mark.parametrize("by_tap", [False, True])
def test_a_long_table_has_a_response_for_each_frame(header, by_tap, tmp_path):
    step = 1 + header.endswith("ns")
    lines = [(10 * frame, step * tap, value.real, value.imag) for (frame, tap), value in np.ndenumerate(FOUR)]
    lines.sort(key=lambda line: line[by_tap])
    assert_is(saved(tmp_path, rows(f"{header},re,im", *lines)), FOUR[:, 8:14])


def test_long_tables_that_are_ragged_sparse_or_unnamed(tmp_path):
    lines = [(frame, tap, value.real, value.imag) for (frame, tap), value in np.ndenumerate(FOUR)]
    for kept in (lines[:-9], [line for line in lines if line[2]]):
        assert_is(saved(tmp_path, rows("frame,tap,re,im", *kept)), FOUR[:, 8:14])
    assert_is(saved(tmp_path, rows("frame,re,im", *((f, re, im) for f, _, re, im in lines))), FOUR[:, 8:14])
    with pytest.raises(uwb.InputError, match="add a header"):
        uwb.load_channel(saved(tmp_path, rows("", *lines)))


@pytest.mark.parametrize("names", [("CIR_R", "CIR_I"), ("cirI", "cirQ"), ("hr", "hi"), ("R", "I"), ("cirre", "cirim")])
def test_q_is_found_by_the_name_beside_it(names, tmp_path):
    record = FOUR[0]
    assert_is(saved(tmp_path, table(",".join(names[::-1]), record.imag, record.real)), record[8:14])
    header = [name for stem in names for name in numbered(stem + "{}", 48)]
    assert_is(saved(tmp_path, wide(header, *np.hstack([FOUR.real, FOUR.imag]))), FOUR[:, 8:14])
    savemat(tmp_path / "a.mat", dict(zip(names, (FOUR.real, FOUR.imag), strict=True)))
    assert_is(tmp_path / "a.mat", FOUR[:, 8:14])


def test_a_part_whose_name_says_nothing_needs_a_setting(tmp_path):
    np.savez(tmp_path / "a.npz", cir=FOUR.real, other=FOUR.imag)
    with pytest.warns(UserWarning, match=re.escape("channel.variable=[cir,other]")):
        uwb.load_channel(tmp_path / "a.npz")
    assert_is(tmp_path / "a.npz", FOUR[:, 8:14], variable=["cir", "other"])
    path = saved(tmp_path, table("cir,other", FOUR[0].real, -abs(FOUR[0].imag)))
    with pytest.warns(UserWarning, match="other may be part of cir"):
        uwb.load_channel(path)
    path = saved(tmp_path, wide([*numbered("x{}", 48), *numbered("y{}", 48)], *np.hstack([FOUR.real, FOUR.imag])))
    with pytest.raises(uwb.InputError, match="several series"):
        uwb.load_channel(path)
    assert_is(path, FOUR[:, 8:14], layout="real_imag")


SHIFTED = np.array([np.roll(FOUR[n % 4], 3 * n) for n in range(8)])


@pytest.mark.parametrize(
    "values",
    [
        *(np.stack([SHIFTED.real, SHIFTED.imag], axis) for axis in (0, 1)),
        SHIFTED.view(float),
        SHIFTED.view(float).T,
        np.stack([SHIFTED.real, SHIFTED.imag], 1).reshape(16, 48),
        np.hstack([FOUR.real, FOUR.imag]),
    ],
    ids=["first axis", "middle axis", "samples", "down columns", "rows", "halves"],
)
def test_the_warning_about_i_and_q_gives_the_settings_that_read_them(values, tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"x": values})
    with pytest.warns(UserWarning, match="I and Q") as caught:
        uwb.load_channel(path)
    layout, axis = re.search(r"layout=(\w+) channel.iq_axis=(\d)", " ".join(str(w.message) for w in caught)).groups()
    assert_reads(path, values.size // 96, layout=layout, iq_axis=int(axis))


def test_real_channels_raise_few_false_doubts(tmp_path, recwarn):
    for seed, responses in enumerate(uwb.Ieee3a(2).fixed(100).responses.numpy()):
        np.save(tmp_path / f"{seed}.npy", responses)
        uwb.load_channel(tmp_path / f"{seed}.npy", taps=40)
    assert len(recwarn) <= 3


@pytest.mark.parametrize(
    "cell",
    [
        lambda h: f'"{h.tolist()}"',
        lambda h: str(h.tolist()),
        lambda h: f'"{h}"',
        lambda h: f'"{list(h)}"',
        lambda h: " ".join(map(str, h)),
        lambda h: '"' + ";".join(str(x).strip("()").replace("j", "i") for x in h) + '"',
    ],
    ids=["quoted", "bare", "printed", "numpy scalars", "spaces", "matlab"],
)
def test_a_list_in_a_cell(cell, tmp_path):
    assert_is(saved(tmp_path, rows("t,cir,room", *((n, cell(h), "lab") for n, h in enumerate(FOUR)))), FOUR[:, 8:14])


def test_lists_of_parts_and_of_rays(tmp_path):
    quoted = lambda values: f'"{json.dumps(np.asarray(values).tolist())}"'  # noqa: E731
    assert_is(saved(tmp_path, rows("cir_i,cir_q", *((quoted(h.real), quoted(h.imag)) for h in FOUR))), FOUR[:, 8:14])
    pairs = rows("id,cir", *((1, quoted(h.view(float).reshape(-1, 2))) for h in FOUR))
    assert_is(saved(tmp_path, pairs), FOUR[:, 8:14], layout="real_imag")
    assert_is(saved(tmp_path, rows("delays_ns,gains", (quoted(DELAYS), quoted(abs(RAYS))))), abs(PATHS))
    with pytest.raises(uwb.InputError, match="shortened"):
        uwb.load_channel(saved(tmp_path, rows("id,cir", (1, f'"{np.arange(2000.0)}"'))))


def test_a_phase_that_names_no_parameter_belongs_to_the_one_before_it(tmp_path):
    text = table("Freq (Hz),S11 (dB),Phase (deg),S21 (dB),Phase (deg)", HERTZ, 0 * DB, 0 * DB, DB, DEGREES)
    assert_reads(saved(tmp_path, text))


@pytest.mark.parametrize("options", ["# RI", "#ri R 50 ghz", "# R50 S RI", "# GHz RI ! no parameter", "#", "# DB"])
@pytest.mark.parametrize("matrix", [None, "Lower", "Upper"])
def test_touchstone_options_in_any_order_and_half_matrices(options, matrix, tmp_path):
    s21 = (
        (SPECTRUM.real, SPECTRUM.imag)
        if "ri" in options.lower()
        else (DB if "DB" in options else abs(SPECTRUM), DEGREES)
    )
    other = (np.ones(64), np.zeros(64))
    data = table("", HERTZ / 1e9, *other, *s21, *other * (1 if matrix else 2), separator=" ")
    keywords = f"[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Matrix Format] {matrix}\n[Network Data]"
    text = f"[Version] 2.0\n{options}\n{keywords}{data}[End]\n" if matrix else options + data
    assert_reads(saved(tmp_path, text, "a.s2p"))


@pytest.mark.parametrize(("carrier_ghz", "period_ns"), [(4.3, 0.061), (6.5, 0.025), (8, 0.05)])
@pytest.mark.parametrize("is_timed", [False, True])
def test_a_scan_on_a_carrier_gives_its_envelope(carrier_ghz, period_ns, is_timed, tmp_path):
    times = period_ns * np.arange(int(70 / period_ns))
    envelope = np.exp(-(((times[:, None] - DELAYS) / 0.4) ** 2)) @ RAYS
    scan = (envelope * np.exp(2j * np.pi * carrier_ghz * times)).real + 0.2
    scan += 0.003 * np.random.default_rng(0).normal(size=len(scan))
    path = saved(tmp_path, table("time_ns,amplitude", times, scan) if is_timed else table("", scan))
    settings = {} if is_timed else {"sample_period_ns": period_ns}
    assert f"carrier of {carrier_ghz:g}" in " ".join(assert_reads(path, atol=0.03, **settings).report)
    found = uwb.load_channel(path, taps=6, carrier_ghz=carrier_ghz, **settings).responses[0]
    np.testing.assert_allclose(found, PATHS * SIZES[0], atol=0.03)


@pytest.mark.parametrize("above", ["Ray report,,", "Path,Path,Path", "Group 1,Group 2,"])
def test_a_line_above_the_header_does_not_hide_the_delays(above, tmp_path):
    assert_is(saved(tmp_path, table(f"{above}\ndelay_ns,power_dB,phase_deg", DELAYS, LEVEL, PHASE)), PATHS)


@pytest.mark.parametrize("separator", ";\t|")
def test_lists_under_other_separators(separator, tmp_path):
    lines = [separator.join(["#N/A", "2", str(h.tolist())]) for h in FOUR]
    assert_is(saved(tmp_path, "\n".join([separator.join(["t", "id", "cir"]), *lines])), FOUR[:, 8:14])


def test_a_long_table_with_a_part_or_a_key_missing(tmp_path):
    lines = [(frame, tap, value.real) for (frame, tap), value in np.ndenumerate(FOUR)]
    with pytest.warns(UserWarning, match="without its imaginary one"):
        uwb.load_channel(saved(tmp_path, rows("frame,tap,real", *lines)))
    with pytest.raises(uwb.InputError, match="line 2: frame is no number"):
        uwb.load_channel(saved(tmp_path, rows("frame,tap,cir", ("nan", 0, 1), *lines[1:])))


def test_early_paths_before_a_late_peak_are_no_noise(tmp_path):
    record = np.pad(np.append(np.full(30, 0.3), 1), (40, 60)) + 0.002 * np.random.default_rng(0).normal(size=131)
    np.save(tmp_path / "a.npy", record)
    assert int(uwb.load_channel(tmp_path / "a.npy").responses[0].argmax()) == 30


def test_rows_that_are_labelled_i_and_q_are_not_separate_responses(tmp_path):
    lines = [(part, *values) for h in FOUR for part, values in (("I", h.real), ("Q", h.imag))]
    path = saved(tmp_path, rows(",".join(["part", *numbered("cir{}", 48)]), *lines))
    assert_is(path, FOUR[:, 8:14], iq_axis=0)
    by_tap = [(part, tap, value) for part, *values in lines[:2] for tap, value in enumerate(values)]
    for file in (path, saved(tmp_path, rows("part,tap,value", *by_tap), "b.csv")):
        with pytest.raises(uwb.InputError, match="marks rows as real or imaginary"):
            uwb.load_channel(file)
