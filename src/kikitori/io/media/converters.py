"""The commands of wav.scp that run without --allow-commands: converters that read local files and write to a pipe.

A data directory may be a stranger's, so this lists what is allowed and refuses all else. Whether a line is allowed
depends on its text alone. The programs are those on PATH, whatever folder the line names.
"""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

Pipeline = list[list[str]]

_PLAIN = r"[\w.:+,=-]+"
_FORMAT = r"wav|wavpcm|raw|flac|sph|nist|nistsphere|aiff?|au|mp3|ogg|opus|gsm|mu?law|alaw|[au]l|[suf]\d+([lb]e)?"
_FILTER = r"(pan|aresample|aformat|volume|atempo|highpass|lowpass|channelmap)=[\w.:|=+*<\s-]*"
_SOX_EFFECT = re.compile(
    r"band(pass|reject)?|bass|channels|compand|dither|equalizer|fade|gain|highpass|lowpass|norm|pad|pitch|rate|remix"
    r"|reverb|silence|sinc|speed|tempo|treble|trim|vol|[-+=]?[\d.][\w.:,%-]*|-?[a-zA-Z]?"
)
_STANDARD_STREAMS = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")
_TOKEN = re.compile(r"""\s*(\||2?>|<|(?:[^\s|<>'"\\]|'[^']*'|"(?:[^"\\]|\\.)*"|\\.)+)""", re.ASCII)
_LITERAL = re.compile(r"""(?![~#])(?:[^'"\\;&$`()<>*?\[{]|'[^']*'|"[^"\\$`]*"|\\.)+""")
# An address, a command, a device, or a playlist, in which sox would run commands.
_NOT_A_RECORDING = re.compile(r"^[a-z]+://|^\||\|\s*$|^/+dev/(?!shm/)|\.(m3u|pls)", re.IGNORECASE)
_NESTED = re.compile(r"--(?:impulse-response|additive-signals)=(.*)")  # Kaldi gives these to a shell


class Converter(NamedTuple):
    """Options are regular expressions."""

    switches: str = ""
    valued: tuple[tuple[str, str], ...] = ()  # an option, and the word that may follow it
    needs: str = ""  # one option must match, or the program would write a file
    names_output: bool = False  # its last file is the output
    most_files: int = 100


_UNZIP = Converter(r"-[cdfq]+|--stdout|--decompress", needs=r"-\w*c\w*|--stdout")
CONVERTERS = {
    "cat": Converter(),
    "zcat": Converter(),
    "gunzip": _UNZIP,
    "gzip": _UNZIP,
    "head": Converter(valued=(("-c", r"\d+"),)),
    "flac": Converter(
        r"-[cdsfF]+|--(stdout|decode|silent|totally-silent|force|decode-through-errors|(skip|until)=[\d:.+-]+)",
        (("-o", "-"),),
        needs=r"-\w*c\w*|--stdout|-o",
    ),
    "sph2pipe": Converter("-[pua]", (("-f", r"\w+"), ("-[cts]", r"[\d:.]+")), most_files=1),
    "shorten": Converter("-x", names_output=True),
    "lame": Converter("--(decode|quiet|silent|mp3input)|-S", names_output=True, most_files=2),
    "mpg123": Converter("-[qm01]|--(quiet|mono)", (("-w|--wav", "-"), ("-r|--rate", r"\d+")), needs="-w|--wav"),
    "oggdec": Converter("-Q|--quiet", (("-o", "-"), ("-b", r"\d+")), needs="-o"),
    "opusdec": Converter("--(quiet|force-wav|float|no-dither)", (("--rate", r"\d+"),), names_output=True, most_files=2),
    "sox": Converter(
        r"-[RDGmMqLBx]|-V\d?|-[bcr][\d.]+k?|--(ignore-length|norm|no-dither|guard)|-twav",
        (("-t|--type", _FORMAT), ("-[bcerv]|--(bits|channels|encoding|rate|vol|volume|endian|combine)", _PLAIN)),
        names_output=True,
    ),
    "ffmpeg": Converter(
        "-(y|n|vn|sn|dn|nostdin|nostats|hide_banner|bitexact)",
        (
            ("-f", _FORMAT),
            ("-af|-filter:a", f"{_FILTER}(,{_FILTER})*"),
            ("-(v|loglevel|ar|ac|ab|b:a|ss|t|to|acodec|c|c:a|codec:a|sample_fmt|threads)", _PLAIN),
            ("-(map|map_channel|map_metadata|fflags|flags|flags:a)", _PLAIN),
        ),
        names_output=True,
    ),
    "wav-copy": Converter(names_output=True, most_files=2),
    "wav-reverberate": Converter(rf"--(?!config)[a-z-]+=[\w.,+-]*|{_NESTED.pattern}", names_output=True, most_files=2),
}


class NotAConverter(ValueError):
    """Its text says which part of the command is not allowed."""


def parse_pipeline(command: str) -> Pipeline:
    """The words of each program, for a command that ends in |. Raises NotAConverter unless all are allowed."""
    pipeline: Pipeline = [[]]
    tokens = _tokens(command.rstrip().removesuffix("|").rstrip(" \t"))
    for token in tokens:
        if token == "|":
            pipeline.append([])
        elif token in ("<", "2>") and next(tokens, "") == "/dev/null":
            continue
        elif _LITERAL.fullmatch(token if pipeline[-1] else token.removeprefix("$KALDI_ROOT")) and token != "2>":
            pipeline[-1] += shlex.split(token)
        else:
            raise NotAConverter(f"{token} needs a shell")
    for words in pipeline:
        safe_arguments(words)
    return pipeline


def _tokens(command: str) -> Iterator[str]:
    position = 0
    while position < len(command):
        if not (token := _TOKEN.match(command, position)):
            raise NotAConverter("a quote is not closed")
        position = token.end()
        yield token[1]


def safe_arguments(words: list[str]) -> list[str]:
    """The command line to run. Each input is an absolute path, which no program takes for an address or an effect."""
    name = Path(words[0]).name if words else "nothing"
    if not (converter := CONVERTERS.get(name)):
        raise NotAConverter(f"{name} is not one of the usual converters")
    arguments = [name]
    options: list[str] = []
    files: list[str] = []
    rest = iter(words[1:])
    for word in rest:
        if name == "sox" and files[1:] and files[-1] in _STANDARD_STREAMS and _are_effects(words[len(arguments) :]):
            arguments += [word, *rest]
        elif name == "ffmpeg" and word == "-i":
            arguments += ["-protocol_whitelist", "file,pipe", word, _local(next(rest, ""), name)]
        elif word in _STANDARD_STREAMS or not word.startswith("-"):
            files.append(word)
            arguments.append(_local(word, name))
        else:
            options.append(word)
            arguments += _option(converter, name, word, rest)
    outputs = files if name == "ffmpeg" else files[-1:] * converter.names_output
    to_pipe = all(output in _STANDARD_STREAMS for output in outputs) and len(files) <= converter.most_files
    if not to_pipe or (converter.needs and not any(re.fullmatch(converter.needs, option) for option in options)):
        raise NotAConverter(f"{name} would write a file, and not to standard output")
    return arguments


def _are_effects(words: list[str]) -> bool:
    return words[0][1:2].isalpha() and words[0][0].isalpha() and all(map(_SOX_EFFECT.fullmatch, words))


def _option(converter: Converter, name: str, option: str, rest: Iterator[str]) -> list[str]:
    for pattern, values in converter.valued:
        if re.fullmatch(pattern, option):
            if not re.fullmatch(values, value := next(rest, "")):
                raise NotAConverter(f"{name} is not known to be harmless with {option} {value}")
            return [option, value]
    if not re.fullmatch(converter.switches, option):
        raise NotAConverter(f"{name} is not known to be harmless with {option}")
    for source in nested[1].split(",") if (nested := _NESTED.fullmatch(option)) else ():
        for words in parse_pipeline(source) if "|" in source else ():
            changed = [word for word, safe in zip(words, safe_arguments(words), strict=False) if word != safe]
            if words[0] not in ("sox", "wav-reverberate") or not all("/" in word for word in changed):
                raise NotAConverter(f"{source} needs a shell")
    return [option]


def _local(name: str, program: str) -> str:
    if name in _STANDARD_STREAMS:
        return name
    if _NOT_A_RECORDING.search(name) or (program == "sox" and re.search(r"[*?\[{]", name)):  # sox expands wildcards
        raise NotAConverter(f"{name} is not a local recording")
    return str(Path(name).absolute())
