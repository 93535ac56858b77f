"""exp/report.html: one file that shows a whole run, and needs no network. It links to the recordings."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from kikitori.base.errors import counted
from kikitori.io.files import write_lines
from kikitori.io.text import parse_level, read_rows, read_transcripts
from kikitori.io.tsv import read_tsv
from kikitori.report import charts, findings
from kikitori.report.markup import Html, join, page, picture, table, tag
from kikitori.score.errors import ErrorCounts, aligned_pairs, edit_operations, sum_counts
from kikitori.score.results import ORACLE, Result
from kikitori.score.scoring import SYNTHETIC_NOTE, Reference, errors_by_label

_SPEAKERS, _CONFUSIONS, _UTTERANCES, _SKIPPED = 40, 15, 8, 200  # the most that a list shows


def write_report(
    root: Path, results: Sequence[Result], references: Mapping[str, Reference], final: str, train: Path, advice: str
) -> None:
    """`train` is the folder of the training set."""
    exp = root / "exp"
    systems = [result for result in results if not result.is_member and result.system != ORACLE]
    conditions = [("snr", "SNR in dB"), ("t60", "T60 in seconds")]
    curves = [
        picture(charts.label_chart(systems, references, *condition), f"Error against {condition[1]}")
        for condition in conditions
    ]
    training = picture(charts.training_chart(exp), "Training curves")
    rows = [row for row in read_tsv(exp / "results.tsv") if row["system"] != ORACLE]
    sections = {
        "How good is it?": findings.how_good(rows, final),
        "What would help most?": tag("p", advice) if advice else join([]),
        "What should I check?": findings.what_to_check(root, train),
        "Phones": findings.phones(exp),
        "Errors": join(
            _errors(exp, r, references[r.test_set], not n)
            for n, r in enumerate(r for r in results if r.system == final)
        ),
        "Problems in the data": join([_problems(root), _skipped(root)]),
        "Systems": _systems(rows, final) if rows else join([]),
        "Noise and rooms": join(curves),
        "Training": training and join([tag("p", "Log-likelihood per frame; for mmi, its objective."), training]),
        "Trees": join(_trees(exp)),
    }
    notes = [tag("p", SYNTHETIC_NOTE, class_="note")] * any(reference.synthetic for reference in references.values())
    sections = {title: body for title, body in sections.items() if body}
    links = tag("nav", *(tag("a", title, href=f"#part{n}") for n, title in enumerate(sections)))
    parts = [join([tag("h2", title, id=f"part{n}"), body]) for n, (title, body) in enumerate(sections.items())]
    write_lines(exp / "report.html", [page("Kikitori report", *notes, links, *parts)])


def _systems(rows: Sequence[Mapping[str, str]], final: str) -> Html:
    sets = list(dict.fromkeys(row["set"] for row in rows))
    cells = {(row["system"], row["set"]): row for row in rows}

    def cell(system: str, name: str) -> Html:
        row = cells.get((system, name))
        if not row:
            return join(["–"])
        characters = f"; {row['cer']}" if row.get("cer") else ""
        interval = f"{row['wer_low']}–{row['wer_high']}" if row["wer_low"] else "too few for an interval"
        return join([row["wer"], " ", tag("small", interval + characters)])

    def rates(names: Sequence[str]) -> Html:
        return table(
            ["system", *sets],
            ([tag("b", f"{s} (final)") if s == final else s, *(cell(s, n) for n in sets)] for s in names),
        )

    names = list(dict.fromkeys(row["system"] for row in rows))
    members = [name for name in names if "/" in name]
    shown = [row for row in rows if "/" not in row["system"]]
    return join([
        tag("p", "Word error rate in percent, its 95% interval, and character error rate."),
        rates([name for name in names if name not in members]),
        tag("details", tag("summary", "The members of the ensemble"), rates(members)) if members else "",
        picture(charts.systems_chart(shown), "Word error rates with their intervals"),
    ])  # fmt: skip


def _trees(exp: Path) -> Iterator[Html]:
    for name, listing, title in (
        ("tree", "questions.tsv", "Phonetic and factor questions"),
        ("ensemble", "splits.tsv", "Attributes"),
    ):
        if (exp / name / "tree.svg").exists() and (exp / name / listing).exists():
            rows = [row for row in read_tsv(exp / name / listing) if row.get("question", "?")]
            yield join([tag("h3", title), picture((exp / name / "tree.svg").read_text(encoding="utf-8"), title)])
            if rows:
                header = [column.removeprefix("score_") for column in rows[0]]
                yield tag(
                    "details",
                    tag("summary", f"exp/{name}/{listing}"),
                    table(header, (list(row.values()) for row in rows)),
                )


def _errors(exp: Path, result: Result, reference: Reference, shown: bool) -> Html:
    hypotheses = read_transcripts(exp / result.system / f"decode_{result.test_set}" / "hyp.txt")
    pairs, by_speaker = {}, defaultdict(list)
    for key, said in reference.transcripts.items():
        pairs[key] = aligned_pairs(said, hypotheses.get(key, ()), edit_operations(said, hypotheses.get(key, ())))
        by_speaker[reference.speakers[key]].append(result.utterances[key])
    speakers = sorted(((s, sum_counts(counts)) for s, counts in by_speaker.items()), key=lambda pair: -pair[1].rate)[
        :_SPEAKERS
    ]
    confusions = Counter(
        pair for of_utterance in pairs.values() for pair in of_utterance if pair[0] != pair[1]
    ).most_common(_CONFUSIONS)
    wrong = sorted(
        (key for key, counts in result.utterances.items() if counts.errors), key=lambda k: -result.utterances[k].errors
    )

    def column(said: str, heard: str) -> Html:
        return tag(
            "span", tag("span", said or "∅"), tag("span", heard or "∅"), class_="pair" + " wrong" * (said != heard)
        )

    content = [
        *_by_label(errors_by_label(result.utterances, reference)),
        tag("h3", "Speakers, worst first"),
        table(["speaker", "WER %", "words", "substituted", "deleted", "inserted"],
              ((s, f"{c.rate:.1f}", c.words, c.substitutions, c.deletions, c.insertions) for s, c in speakers)),
        tag("h3", "The commonest confusions"),
        table(["said", "heard", "times"], ((said or "∅", heard or "∅", times) for (said, heard), times in confusions)),
        tag("h3", "The worst utterances"),
        table(["utterance", "errors", "reference, above the hypothesis"],
              ((k, result.utterances[k].errors, join(column(*p) for p in pairs[k])) for k in wrong[:_UTTERANCES])),
    ]  # fmt: skip
    summary = tag("summary", f"{result.system} on {result.test_set}: {result.counts.line()}")
    return tag("details", summary, *content, **({"open": ""} if shown else {}))


def _by_label(groups: Mapping[tuple[str, str], ErrorCounts]) -> Iterator[Html]:
    for label in dict.fromkeys(name for name, _ in groups):
        values = [value for name, value in groups if name == label]
        if len(values) > 1:
            values.sort(key=lambda value: (parse_level(value) is None, parse_level(value) or 0, value))
            rows = ((value, f"{groups[label, value].rate:.1f}", groups[label, value].words) for value in values)
            yield join([tag("h3", f"By {label}"), table([label, "WER %", "words"], rows)])


def _problems(root: Path) -> Html:
    """Where transcripts do not fit their audio."""
    parts = []
    for path in (*sorted(root.glob("data/*/problems.tsv")), *root.glob("exp/ali/problems.tsv")):
        if rows := read_tsv(path):
            kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(row["kind"] for row in rows).most_common())
            shown = table(list(rows[0]), (list(row.values()) for row in rows[:_SKIPPED]))
            more = f"; the first {_SKIPPED} are here" * (len(rows) > _SKIPPED)
            parts.append(tag("details", tag("summary", f"{path.relative_to(root)}: {kinds}{more}"), shown))
    return join(parts)


def _skipped(root: Path) -> Html:
    rows = []
    for path in (
        *sorted(root.glob("data/*/skipped")),
        *sorted(root.glob("data/*/feats/skipped")),
        *root.glob("exp/ali/failed"),
        *root.glob("exp/ali/left_out"),
    ):
        where = path.relative_to(root).parts[1]
        why = "its transcript does not fit" if path.name == "left_out" else "it does not align, even with a wide beam"
        rows += [(where, row.fields[0], row.rest or why) for row in read_rows(path)]
    unknown = []
    for path in sorted(root.glob("data/*/oov.txt")):
        if words := [row.fields for row in read_rows(path)]:
            listed = ", ".join(f"{word} ({count})" for word, count in words[:_CONFUSIONS])
            unknown.append((path.parent.name, sum(int(count) for _, count in words), listed))
    return join([
        tag("p", f"Skipped: {counted(len(rows), 'utterance')}." if rows else "No utterance was skipped."),
        table(["in", "utterance", "why"], rows[:_SKIPPED]) if rows else "",
        table(["set", "words outside the lexicon", "the commonest"], unknown) if unknown else "",
    ])  # fmt: skip
