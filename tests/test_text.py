import gzip
import tracemalloc
import unicodedata

import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.io.text import MAX_LINE_LENGTH, read_table, read_transcripts
from kikitori.io.tsv import write_tsv

CLEAN = "a café が\nb two words\n"
EXPECTED = {"a": ["café", "が"], "b": ["two", "words"]}
FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 le": CLEAN.encode("utf-16"),
    "utf-16 be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "tabs and spaces": CLEAN.replace(" ", " \t  ").encode(),
    "blank lines": CLEAN.replace("\n", "\n \n\n").encode(),
    "no final newline": CLEAN.strip().encode(),
    "unsorted": "".join(reversed(CLEAN.splitlines(True))).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "nfd": unicodedata.normalize("NFD", CLEAN).encode(),
    "no-break space": CLEAN.replace(" ", "\u00a0").encode(),
    "ideographic space": CLEAN.replace(" ", "\u3000").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_untidy_file_reads_as_the_clean_one(tmp_path, form):
    (tmp_path / "text").write_bytes(FORMS[form])
    assert read_transcripts(tmp_path / "text") == EXPECTED


@pytest.mark.parametrize(("encoding", "word"), [("shift_jis", "聞き取り"), ("euc_jp", "聞き取り"), ("latin-1", "café")])
def test_legacy_encoding_needs_the_flag(tmp_path, encoding, word):
    (tmp_path / "text").write_bytes(f"a plain\nb {word}\n".encode(encoding))
    with pytest.raises(KikitoriError, match=r"(?s)text:2: .*--encoding"):
        read_transcripts(tmp_path / "text")
    assert read_transcripts(tmp_path / "text", encoding)["b"] == [word]


def test_utf8_file_is_not_garbled_by_the_encoding_of_its_neighbours(tmp_path):
    (tmp_path / "text").write_text(CLEAN)
    assert read_transcripts(tmp_path / "text", "latin-1") == EXPECTED


def test_repeated_id_names_both_lines(tmp_path):
    (tmp_path / "text").write_text("a x\nb y\n\na z\n")
    with pytest.raises(KikitoriError, match=r"text:4: the id a is also on line 1"):
        read_table(tmp_path / "text")


def test_endless_line_is_refused(tmp_path):
    (tmp_path / "text").write_text("a x\n" + "b" * (MAX_LINE_LENGTH + 1))
    with pytest.raises(KikitoriError, match="text:2"):
        read_table(tmp_path / "text")


def test_random_tables_survive_any_spacing(tmp_path):
    random = np.random.default_rng(0)
    for _ in range(30):
        table = {f"{key}$(x)": list(random.choice(["{a}", "<b>", "=c", "日本"], key % 4)) for key in range(6)}
        gap, end = random.choice([" ", "\t", " \u3000"]), random.choice(["\n", "\r\n", " \r", "\n\n"])
        (tmp_path / "text").write_bytes("".join(gap.join([k, *v]) + end for k, v in table.items()).encode())
        assert read_transcripts(tmp_path / "text") == table


def test_names_do_not_become_spreadsheet_formulas(tmp_path):
    write_tsv(tmp_path / "t.tsv", [{"set": "=cmd()", "penalty": -0.5}])
    assert (tmp_path / "t.tsv").read_text() == "set\tpenalty\n'=cmd()\t-0.5\n"


def test_huge_line_in_a_gzip_file_is_refused_before_it_is_unpacked(tmp_path):
    (tmp_path / "text.gz").write_bytes(gzip.compress(b"u1 a\nu2 ") + gzip.compress(b"a" * 10**7) * 100)
    tracemalloc.start()
    with pytest.raises(KikitoriError, match=r"text.gz:2: the line has more"):
        read_table(tmp_path / "text.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
