"""The list of written files, through kills and writers that overlap."""

import multiprocessing
import os
import signal

import pytest

from kikitori.base.errors import KikitoriError
from kikitori.io.ledger import RESULTS_LEDGER, Purpose
from kikitori.io.ownership import OutputFolder


def output(folder, *names, origin="a"):
    return OutputFolder(folder, {folder / name: Purpose(origin) for name in names})


def write_and_die(folder):
    with output(folder, "first", "second").writing() as place:
        place(folder / "first").write_text("ours")
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def killed(tmp_path):
    writer = multiprocessing.get_context("fork").Process(target=write_and_die, args=[tmp_path])
    writer.start()
    writer.join()
    assert writer.exitcode == -signal.SIGKILL
    return tmp_path


def test_what_a_killed_writer_left_is_replaced(killed):
    with output(killed, "first", "second").writing() as place:
        place(killed / "first").write_text("again")
    assert (killed / "first").read_text() == "again"


def test_but_not_what_was_written_under_its_names_after_its_death(killed):
    ledger = killed / RESULTS_LEDGER
    os.utime(ledger, (0, ledger.stat().st_mtime - 60))  # as if the kill were a minute ago
    (killed / "second").write_text("mine")
    with pytest.raises(KikitoriError, match="second exists"):
        output(killed, "second")


def test_a_line_that_was_cut_short_costs_only_itself(tmp_path):
    with output(tmp_path, "first").writing() as place:
        place(tmp_path / "first").write_text("ours")
    with (tmp_path / RESULTS_LEDGER).open("a") as file:
        file.write('\n{"file": "sec')
    with output(tmp_path, "first", "second").writing() as place:
        place(tmp_path / "second").write_text("ours")
    (tmp_path / "first").write_text("mine")
    with pytest.raises(KikitoriError, match=r"first was changed[^\n]*\nNothing was replaced"):
        output(tmp_path, "first", "second")


def test_two_writers_that_both_passed_the_check_lose_nothing(tmp_path):
    writers = {origin: output(tmp_path, "story.TextGrid", origin=origin) for origin in "ab"}
    for origin, writer in writers.items():
        with writer.writing() as place:
            place(tmp_path / "story.TextGrid").write_text(origin)
    assert (tmp_path / "story.TextGrid").read_text() == "a"
    assert (tmp_path / "story.2.TextGrid").read_text() == "b"
