"""`kikitori validate`."""

import argparse
import dataclasses
import shlex
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.config.settings import load_config
from kikitori.driver.flags import options_from_flags
from kikitori.io.scratch import scratch_folder
from kikitori.io.sets.files import is_data_dir
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon_files import read_user_lexicon
from kikitori.lang.writing import Writing
from kikitori.prepare.sets import summary
from kikitori.prepare.validation import repair, validate


def run(arguments: argparse.Namespace) -> None:
    config = load_config([], options_from_flags(arguments))
    source = Path(arguments.data)
    source = source.relative_to(Path.cwd()) if source.is_relative_to(Path.cwd()) else source
    lexicon, lexicon_problems = None, []
    if arguments.lexicon:
        try:
            lexicon = read_user_lexicon(Path(arguments.lexicon), 0.5, config.data.encoding)
            lexicon = dataclasses.replace(lexicon, writing=Writing(config.data.language, config.data.letters))
        except KikitoriError as error:
            lexicon_problems = str(error).splitlines()
    with scratch_folder() as scratch, Jobs(arguments.nj) as jobs:
        findings = validate(source, lexicon, config.data, config.features, config.train.states, jobs, scratch / "check")
    for problem in (*lexicon_problems, *findings.problems):
        print(problem)
    if findings.unknown:
        listed = examples([f"{word} ({count})" for word, count in findings.unknown.most_common()], 20)
        print(f"Outside the lexicon, and so guessed or modelled as unknown: {listed}.")
    if (usable := findings.usable) is None:
        raise KikitoriError("These files must be readable before the rest can be checked.")
    print(f"{source}: read as {usable.data.kind}.\n{source}: {summary(usable, 'usable', 'usable')}.")
    if any("--allow-commands" in problem for problem in findings.problems):  # --fix must not drop such lines
        raise KikitoriError("Some commands in wav.scp were not run. If you trust them, give --allow-commands.")
    if arguments.fix and findings.problems and is_data_dir(source):
        kept = repair(source, [*usable.data.utterances, *findings.wordless], config.data.encoding)
        print(f"The tables now have {counted(kept, 'utterance')}.")
    elif findings.problems:
        fix = f", or leave those entries out with: kikitori validate --fix {shlex.quote(str(source))}"
        problems = f"{counted(len(findings.problems), 'problem')}. Correct {'them' if findings.problems[1:] else 'it'}"
        raise KikitoriError(problems + (fix if is_data_dir(source) else "."))
    if not usable.data.utterances:
        raise KikitoriError(f"{source} has no utterance with words. Check its transcripts, and any --tier.")
    if lexicon_problems:
        raise KikitoriError("Correct the lexicon; --fix does not change it.")
