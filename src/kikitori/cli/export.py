"""`kikitori export`: gather what the model's work directory knows of it, and write the model with its card."""

import argparse
from pathlib import Path

from kikitori.api.exporting import export_for_aligning, export_for_transcribing
from kikitori.api.new_graphs import stored_lm
from kikitori.api.sets import working
from kikitori.api.system import System, stored_files
from kikitori.api.transcribing import recognise
from kikitori.base.errors import KikitoriError
from kikitori.config.settings import read_settings
from kikitori.decode.bundle import OPTIONS_FILE, read_decode_options
from kikitori.driver.workdir import WorkDir
from kikitori.io.files import write_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import OutputFolder, copy_into
from kikitori.io.text import read_numbers, read_table, read_transcripts
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.runner import Jobs
from kikitori.prepare.language_model import ExportedModel, exported_model
from kikitori.report.card import Errors, Training, card_lines
from kikitori.score.errors import ErrorCounts, sum_counts
from kikitori.score.scoring import Transcripts, closest_transcripts, utterance_errors
from kikitori.train.dataset import load_dataset


def run(arguments: argparse.Namespace) -> None:
    system = System(arguments.model)
    out = arguments.out
    transcribes = arguments.purpose == "transcribing"
    if transcribes and not (system.folder / "graph").exists():
        raise KikitoriError(f"{arguments.model} has no graph, so it can only align. Give --for aligning.")
    # Whatever else lies in the folder would be handed on with the model.
    there = [path for path in out.rglob("*") if not path.is_dir() and not path.name.startswith(".")]
    OutputFolder(out, dict.fromkeys(there, Purpose()), system.files, arguments.overwrite)

    work = _work_directory(system)
    test = next((work.data / name for name in work.read_sets().test), None) if work else None
    lm = _language_model(system, work, test) if transcribes else None
    limit_threads()
    with working([], arguments.nj, logged=True) as (jobs, scratch):
        made = scratch / "export"
        if transcribes:
            export_for_transcribing(system, lm and lm.model, made, jobs, scratch / "graphs")
        else:
            export_for_aligning(system, made)
        exported = System(made)
        errors = Errors(
            _original_errors(system, test) if test else None,
            _errors_of(exported, test, jobs, scratch / "test") if test and transcribes else None,
        )
        training = _training(work) if work else None
        write_lines(made / "README.md", card_lines(exported.model, exported.lexicon, training, errors, transcribes, lm))
        copy_into(out, made, stored_files(out), system.files, arguments.overwrite)
    print(
        f"The model is in {out}. Before you hand it on, read {out / 'README.md'}: it says what the model still holds."
    )


def _work_directory(system: System) -> WorkDir | None:
    """None for a copy."""
    candidates = (WorkDir(exp.parent) for exp in system.root.parents if exp.name == "exp")
    return next((work for work in candidates if work.run_config.exists() and (work.data / "sets.json").exists()), None)


def _language_model(system: System, work: WorkDir | None, test: Path | None) -> ExportedModel | None:
    """None if the grammar is a list of words."""
    if (system.folder / OPTIONS_FILE).exists() and read_decode_options(system.folder).grammar != "lm":
        return None
    if not work:
        return exported_model(stored_lm(system.folder), system.lexicon)
    settings = read_settings(work.run_config)
    given = settings["data.lm"]
    if settings["data.corpus"] and not given:
        given = read_settings(work.data / "corpus" / "corpus.conf")["data.lm"]
    transcripts = list(read_transcripts(work.data / work.read_sets("sources").train / "text").values())
    held_out = list(read_transcripts(test / "text").values()) if test else []
    lm = Path(given) if given else None
    return exported_model(
        stored_lm(system.folder), system.lexicon, transcripts, lm, settings["data.encoding"], held_out
    )


def _training(work: WorkDir) -> Training:
    sets = work.read_sets("sources")
    speakers = {row.rest for row in read_table(work.data / sets.train / "utt2spk").values()}
    return Training(sum(read_numbers(work.data / sets.train / "utt2dur").values()) / 60, len(speakers), sets.synthetic)


def _original_errors(system: System, test: Path) -> ErrorCounts | None:
    hypotheses = system.root / f"decode_{test.name}" / "hyp.txt"
    return _count(test, read_transcripts(hypotheses)) if hypotheses.exists() else None


def _errors_of(system: System, test: Path, jobs: Jobs, scratch: Path) -> ErrorCounts | None:
    """Decodes the set from its stored features, unless those have been deleted."""
    if not any(test.glob("feats/*.ark")):
        return None
    hypotheses = recognise(system, load_dataset(test), jobs, scratch, system.model.front_end)
    return _count(test, {key: [word.word for word in words] for key, words in hypotheses.items()})


def _count(test: Path, hypotheses: Transcripts) -> ErrorCounts:
    return sum_counts(utterance_errors(closest_transcripts(test, hypotheses), hypotheses).values())
