"""Spreading codes in text, as pandas and spreadsheets save them."""

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import DATA, seeded

ROWS = ["1,-1,1,1", "-1,-1,1,-1"]


def link_of(path, users=2, frames=4):
    system = uwb.System(users=users, frames_per_symbol=frames, symbols=1, code=path)
    return system.draw_link(uwb.FlatChannel(), 1, seeded())


def written(tmp_path, *lines):
    (path := tmp_path / "code.csv").write_text("\n".join(lines))
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "lines",
    [
        ["0,1,2,3", *ROWS],
        ["1,2,3,4", *ROWS],
        [",0,1,2,3", "0," + ROWS[0], "1," + ROWS[1]],
        ["0," + ROWS[0], "1," + ROWS[1]],
        ["user,c1,c2,c3,c4", "1," + ROWS[0], "2," + ROWS[1]],
        ["sep=,", "Gold codes of length 4,,,", "Exported,2026", "", "a,b,c,d", *ROWS],
        ["user,0,1,2,3", "tag A," + ROWS[0], "tag B," + ROWS[1]],
        ["user 0," + ROWS[0], "user 1," + ROWS[1]],
        ["My codes", "hops", "0,1,2,3", "0,0,0,0", "0,0,0,0", "polarity", "0,1,2,3", *ROWS],
    ],
)
def test_titles_headers_and_labels(lines, tmp_path):
    link = link_of(written(tmp_path, *lines))
    assert (link.polarity.tolist(), link.hops.any()) == ([[[1, -1, 1, 1], [-1, -1, 1, -1]]], False)


def test_hops_that_count_up_are_hops(tmp_path):
    assert link_of(written(tmp_path, "hops", "0,1,2,3", "0,2,4,1", "polarity", *ROWS)).hops[0, 0].tolist() == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["0,1,2,3", "0.5,1,2,1", "1,1,2,1"], "may number the columns"),
        (["1,x,1,1", *ROWS], "not a number"),
        (["1,1,1", *ROWS], "has 3 values"),
    ],
)
def test_a_first_line_that_may_be_a_user_is_never_dropped(lines, message, tmp_path):
    with pytest.raises(uwb.InputError, match=message):
        link_of(written(tmp_path, *lines))


def test_the_saved_cases():
    control, numbered = (link_of(DATA / "cases" / name, 5, 7) for name in ("code_pm.csv", "code_numbered_header.csv"))
    assert control.polarity[0, 0].tolist() == [-1, -1, -1, 1, -1, 1, 1]
    assert torch.equal(numbered.polarity, control.polarity)
    for code in (DATA / "cases/code_bits.csv", {"signatures": np.tri(5, 7)}):
        with pytest.warns(UserWarning, match="taken as on-off"):
            assert not link_of(code, 5, 7).polarity.all()
