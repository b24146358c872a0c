"""Tables and progress, on a terminal and in a log."""

import io
import sys
import time

from thiruwb_torch.cli.console import print_table, say, show_progress, with_margin


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_text_is_flush_left_and_numbers_flush_right(capsys):
    print_table(("detector", "BER", "note"), [("sic", "1e-03", "[b]"), ("rake", 0)])
    assert capsys.readouterr().out.splitlines() == [
        "",
        " detector    BER  note ",
        " ───────────────────── ",
        " sic       1e-03   [b] ",
        " rake          0       ",
        "",
    ]


def test_a_narrow_terminal_folds_the_widest_column_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", Terminal())
    monkeypatch.setenv("COLUMNS", "20")
    print_table(("label", "BER"), [("x" * 30, "1.5e-03")])
    shown = sys.stdout.getvalue()
    assert max(map(len, shown.splitlines())) == 20
    assert (shown.count("x"), "1.5e-03" in shown) == (30, True)


def test_a_table_needs_no_unicode(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    print_table(("BER",), [])
    assert sys.stdout.buffer.getvalue().split() == [b"BER", b"---"]


def test_a_log_gets_few_plain_lines(capsys):
    with show_progress(2) as show:
        show(1, "half")
        show(2, "all")
    assert capsys.readouterr().err == "[   0 s] half\n"


def test_a_terminal_gets_a_bar_that_makes_way_for_messages(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    with show_progress(2) as show:
        time.sleep(0.11)
        show(3, "past the end")
        say("a message")
    frames = terminal.getvalue().split("\r")
    assert any(frame.endswith(f"|{'#' * 10}| past the end") for frame in frames)
    assert "a message\n" in frames
    assert not frames[-2].strip()


def test_a_loss_that_rounds_to_zero_has_no_sign():
    assert with_margin(-0.001, 0.069) == "0.00 ± 0.07"
