"""An export works, and tells nothing of the people, their sentences or the machine."""

import shutil

import numpy as np
import pytest
from helpers import COMBINING, QUICK, error_rate, kikitori, run_recipe, write_tone_set
from test_exported_language_model import walks

from kikitori.io.text import read_transcripts
from kikitori.lang.arpa import read_arpa

PEOPLE = ["Annelise", "Bartholomew", "Cressida", "Desdemona", "Evangeline", "Fitzgerald"]


@pytest.fixture(scope="module")
def field(tones, tmp_path_factory):
    """A run in which every name is one that must not get out, and its export."""
    folder, random = tmp_path_factory.mktemp("Restricted"), np.random.default_rng(7)
    write_tone_set(folder / "Riverside", PEOPLE[:4], 16, random)
    write_tone_set(folder / "Hillside", PEOPLE[4:], 6, random)
    villages = [f"{person} {village}\n" for person, village in zip(PEOPLE, 2 * ["Upwell", "Downham"], strict=False)]
    (folder / "Riverside/spk2village").write_text("".join(villages))
    flags = {"--train": folder / "Riverside", "--test": folder / "Hillside", "--lexicon": tones["--lexicon"]}
    run_recipe(flags, folder / "work", "--language", "sw", settings=f"{QUICK}{COMBINING}factors.use = village\n")
    kikitori("export", folder / "work/exp/final", folder / "export")
    return folder


def all_bytes(folder):
    """The names and contents of the files, with text in arrays unpacked."""
    parts = []
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        texts = (
            [str(array) for array in np.load(path).values() if array.dtype.kind == "U"] if path.suffix == ".npz" else []
        )
        parts += [str(path.relative_to(folder)).encode(), path.read_bytes(), *map(str.encode, texts)]
    return b"\n".join(parts)


def test_it_has_no_name_and_no_path(field):
    secrets = [*PEOPLE, "Upwell", "Downham", "Riverside", "Hillside", "Restricted"]
    copied, exported = all_bytes(field / "work/exp/mmi"), all_bytes(field / "export")
    assert all(secret.encode() in copied for secret in ("Evangeline", "Upwell", "Restricted"))
    assert [secret for secret in secrets if secret.encode() in exported] == []
    assert not any(path.is_symlink() for path in (field / "export").rglob("*"))


def test_no_sentence_can_be_read_back(field):
    long = {tuple(words) for words in read_transcripts(field / "Riverside/text").values() if len(words) >= 5}
    assert long
    assert long <= walks(read_arpa(field / "work/exp/final/lm.arpa"), 3, 5)
    for order in (2, 3):
        assert not long & walks(read_arpa(field / "export/lm.arpa"), order, 5)
    assert "history.pdfs" in np.load(field / "work/exp/final/sketch/model.npz")  # the phones of whole sentences
    assert not [key for path in field.glob("export/**/*.npz") for key in np.load(path) if key.startswith("history")]


def test_it_transcribes_and_aligns_elsewhere_as_its_card_says(field, tmp_path):
    model = shutil.copytree(field / "export", tmp_path / "model")
    kikitori("transcribe", model, field / "Hillside", "-o", tmp_path / "hyp.txt")
    measured = kikitori("score", field / "Hillside/text", tmp_path / "hyp.txt").splitlines()[0]
    assert float(measured.split()[1]) < 10
    card = (model / "README.md").read_text()
    assert f"This export: `{measured}`" in card
    assert f"exported from: `%WER {error_rate(field / 'work/exp/final/decode_Hillside'):.2f}" in card
    for fact in ("Language: `sw`", "by 4 speakers", "Phones: `a i k m s u`", "Perplexity on the test set went"):
        assert fact in card
    assert len(list(model.glob("systems/*"))) == 2
    assert "Aligned 12 utterances" in kikitori("align", model, field / "Hillside", tmp_path / "aligned")


def test_for_aligning_leaves_no_language_model_even_of_an_earlier_export(field, tmp_path):
    model = shutil.copytree(field / "export", tmp_path / "model")
    kikitori("export", field / "work/exp/final", model, "--for", "aligning")
    names = {path.name for path in model.rglob("[!.]*") if path.is_file()}
    assert {name.partition(".")[0] for name in names} == {"README", "decode", "steps", "lexicon", "model", "pronouncer"}
    for source, out in ((model, "exported"), (field / "work/exp/final", "original")):
        kikitori("align", source, field / "Hillside", tmp_path / out, "--format", "ctm")
    assert (tmp_path / "exported/phones.ctm").read_text() == (tmp_path / "original/phones.ctm").read_text()
    assert "--for aligning" in kikitori("export", model, tmp_path / "again", ok=False)


def test_a_folder_with_other_files_is_refused(field, tmp_path):
    (tmp_path / "transcripts.txt").write_text("mine")
    assert "transcripts.txt exists" in kikitori("export", field / "work/exp/final", tmp_path, ok=False)
    assert "is an input" in kikitori("export", field / "export", field / "export", "--overwrite", ok=False)


def test_a_copy_has_no_transcripts_to_count_in_so_it_keeps_only_words(field, tmp_path):
    shutil.copytree(field / "work/exp/mmi", tmp_path / "copy")
    kikitori("export", tmp_path / "copy", tmp_path / "export")
    assert not any(read_arpa(tmp_path / "export/lm.arpa").orders[1:])
    assert "None were measured" in (tmp_path / "export/README.md").read_text()


def test_units_for_a_vocabulary_go_along(full, full_flags, tmp_path):
    kikitori("export", full / "exp/vocabulary", tmp_path / "export")
    (tmp_path / "words").write_text("mu\nami\n")
    heard = kikitori("transcribe", tmp_path / "export", full_flags["--test"], "--vocabulary", tmp_path / "words")
    assert {"mu", "ami"} == {word for line in heard.splitlines() if line[0] == "t" for word in line.split()[1:]}
