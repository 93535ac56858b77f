#!/usr/bin/env python3
"""Align one sentence, and draw its waveform, words and phones. The README's picture is made so."""

import argparse

import numpy as np
import soundfile
from matplotlib.figure import Figure

import kikitori


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "audio", "text", "picture"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    samples, rate = soundfile.read(arguments.audio)
    transcript = kikitori.load(arguments.model).align(arguments.audio, arguments.text)

    figure = Figure(figsize=(10, 2), layout="constrained")
    waveform, words, phones = figure.subplots(3, sharex=True, height_ratios=(3, 1, 1))
    waveform.plot(np.arange(len(samples)) / rate, samples, linewidth=0.4, color="#33506b")
    waveform.set(yticks=[], xlim=(transcript.words[0].start - 0.05, transcript.words[-1].end + 0.05))
    for word in transcript.words:
        waveform.axvline(word.start, color="#c0573c", linewidth=0.7)
    for axes, spans, size in ((words, transcript.words, 11), (phones, transcript.phones, 7)):
        axes.set(yticks=[])
        for span in spans:
            axes.axvspan(span.start, span.end, facecolor="#e9f0f6", edgecolor="#33506b", linewidth=0.6)
            axes.text((span.start + span.end) / 2, 0.45, span.label, ha="center", va="center", fontsize=size)
    for axes in (waveform, words):
        axes.tick_params(bottom=False)
    phones.tick_params(labelsize=7)
    phones.xaxis.set_major_formatter("{x:g} s")
    figure.savefig(arguments.picture, dpi=110)


if __name__ == "__main__":
    main()
