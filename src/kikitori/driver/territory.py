"""Which files of a work directory each stage may replace, and the check that they are Kikitori's to replace.

io/ownership.py has the rule. data/ and exp/ each have a ledger, since either may be a link to another disk.
"""

import glob
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kikitori.config.declarations import STAGE_NAMES, expand
from kikitori.config.settings import Config
from kikitori.driver.files import for_sets, users_inputs
from kikitori.driver.migration import adopt_earlier_release
from kikitori.driver.workdir import WorkDir
from kikitori.io.ledger import RECIPE_LEDGER, Ledger, Purpose
from kikitori.io.ownership import Permission, check_writable
from kikitori.jobs.lock import locked
from kikitori.jobs.stamps import Stamps

SET_FILES = "{wav.scp,text,segments,utt2*,spk2*,span2*,skipped,oov.txt,problems.tsv,readings.json,corrections.json,log}"
COPY_FILES = "{augmented,mixed.scp,room.json}"  # what a set of stage 1 has besides
FEATURE_FILES = "{feats,feats.scp,cmvn.scp,encoded.scp,utt2num_frames,features.json,narrowband,log}"
_OF_EVERY_RUN = "exp/{run.conf,times.tsv,.stamps,log/workers}"
_SYSTEMS = "mono,tri,tree,merged,sat,mmi,ensemble/*,room_*,vocabulary,semicontinuous,discrete,fuzzy"
_COMBINATIONS = "final,by_room,rover,selected,combined"

# A stage that is switched off counts too: it deletes what an earlier run left. Where a name is known only as the
# stage runs, as that of a new set is, the stage claims it then. % stands for the systems that can be decoded.
_OF_STAGE = (
    "data/sources.json data/lang/{lexicon.txt,lexicon.json,lm.arpa,pronouncer.npz} "
    "data/lang/{questions,tones,dropped}.txt data/lang/open_vocabulary exp/cutting",
    "data/sets.json",
    "data/{set}/" + FEATURE_FILES,
    "exp/{mono,tri}",
    "exp/ali",
    "exp/tree",
    "exp/merged",
    "exp/{sat,mmi}",
    "exp/ensemble",
    "exp/{rooms,room_*,units,vocabulary,semicontinuous,discrete,fuzzy}",
    "exp/%/{decode_{test},graph,sketch,decode.json,steps.json,lexicon.txt,lexicon.json} "
    "exp/%/{lm.arpa,rescore_lm.arpa,pronouncer.npz} exp/{graphs," + _COMBINATIONS + "}",
    "exp/{" + _COMBINATIONS + "}",
    "exp/{*,ensemble/*}/decode_{test}/{wer,wer_grid,wer_best,cer,per_utt,per_spk,per_label,phones/per*} "
    "exp/{*,ensemble/*}/decode_{test}/{,phones/}log/{grid,score}.* exp/{RESULTS,results.tsv,report.html}",
)


class Territory:
    """Patterns are relative to the work directory, as in a script's declarations. A folder stands for all in it."""

    def __init__(self, work: WorkDir, config: Config, stamps: Stamps, overwrite: bool) -> None:
        self._work, self._config, self._stamps = work, config, stamps
        self._permission = Permission(users_inputs(config), overwrite)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out of the work directory, and keep its ledgers. Everything else happens within this."""
        with locked(self._work.exp / ".lock"):
            adopt_earlier_release(self._work, self._stamps, self.of_stage, self._patterns(_OF_EVERY_RUN))
            with ExitStack() as stack:
                for top in ("data", "exp"):
                    stack.enter_context(self._work.ledger(top, self._stamps.digest).writing())
                self._claim(self._patterns(_OF_EVERY_RUN))
                yield
            for ledger in self._ledgers():
                ledger.compact()

    @contextmanager
    def running_stage(self, number: int) -> Iterator[None]:
        """What appears under the stage's names within the block is Kikitori's."""
        self._claim(self.of_stage(number))
        yield
        for ledger in self._ledgers():
            ledger.close_claims(keep=1)  # that of every run

    def check_stages(self, numbers: Iterable[int]) -> None:
        self._check([pattern for number in numbers for pattern in self.of_stage(number)])

    def claim(self, path: Path, names: str = "") -> None:
        """Refuse if `path`, or these names below it, must stay. Otherwise the stage that is running may write them."""
        self._claim(self._patterns_below(path, names))

    def is_free(self, path: Path, names: str) -> bool:
        """Could they be claimed?"""
        found = self._files(self._patterns_below(path, names))
        return not any(self._permission.objection(ledger, file, Purpose()) for ledger, file in found)

    def spare_path(self, path: Path) -> Path:
        """Claims `path` under data/, or if that must stay, the first free one of guessed.2.txt and so on."""
        path = self._permission.spare_path(self._ledgers()[0], path, Purpose())
        self.claim(path)
        return path

    def of_stage(self, number: int) -> list[str]:
        decode = self._config.decode
        systems = ",".join([_SYSTEMS, *map(glob.escape, {*decode.systems, decode.final} - {"auto"})])
        log = f"exp/log/{number:02d}_{STAGE_NAMES[number]}.log"
        return [log, *self._patterns(_OF_STAGE[number].replace("%", f"{{{systems}}}"))]

    def _patterns(self, text: str) -> list[str]:
        return [pattern for pattern, _ in for_sets(self._work, expand(text.split()), as_globs=True)]

    def _patterns_below(self, path: Path, names: str) -> list[str]:
        folder = glob.escape(self._work.name_of(path))
        return [f"{folder}/{name}" for name in expand(names.split())] or [folder]

    def _claim(self, patterns: list[str]) -> None:
        self._check(patterns)
        for ledger in self._ledgers():
            ledger.claim(dict.fromkeys(_below(ledger, patterns), Purpose()))

    def _check(self, patterns: list[str]) -> None:
        found = self._files(patterns)
        links = Counter(path.lstat().st_ino for _, path in found)
        for ledger, path in found:  # an edit of data/lang/lm.arpa shows in its hard links, and outlives them
            if ledger.purpose_of(path) is not None and path.lstat().st_nlink > links[path.lstat().st_ino]:
                ledger.record({path: Purpose()})
        self._permission.check([(ledger, path, Purpose()) for ledger, path in found], "Use another --work")
        check_writable(path.parent for _, path in found)

    def _files(self, patterns: list[str]) -> list[tuple[Ledger, Path]]:
        return [(ledger, path) for ledger in self._ledgers() for path in ledger.files(_below(ledger, patterns))]

    def _ledgers(self) -> list[Ledger]:
        """As they are now. The run is alive, which a ledger reads from its own time stamp."""
        for folder in (self._work.data, self._work.exp):
            (folder / RECIPE_LEDGER).touch()
        return [self._work.ledger(top, self._stamps.digest) for top in ("data", "exp")]


def _below(ledger: Ledger, patterns: Iterable[str]) -> list[str]:
    top = f"{ledger.folder.name}/"
    return [pattern.removeprefix(top) for pattern in patterns if pattern.startswith(top)]
