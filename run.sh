#!/usr/bin/env bash
# Train, decode and score. ./run.sh --help lists the flags, and conf/default.conf the options.
#
#   stage  0  steps/00_prepare.py     check the data, lexicon and language model   data/<set>, data/lang
#   stage  1  steps/01_augment.py     noisy and reverberant copies                 data/<set>_*
#   stage  2  steps/02_features.py    MFCC or PLP, pitch, a pretrained encoder     data/<set>/feats.scp
#   stage  3  steps/03_bootstrap.py   monophones from a flat start, triphones      exp/mono, exp/tri
#   stage  4  steps/04_align.py       alignments, attributes and factors           exp/ali
#   stage  5  steps/05_tree.py        LDA, trees over phones and factors           exp/tree
#   stage  6  steps/06_merge.py       leaves merged into mixtures, STC             exp/merged
#   stage  7  steps/07_refine.py      speaker-adaptive training, boosted MMI       exp/sat, exp/mmi
#   stage  8  steps/08_ensemble.py    one model for each cluster of the data       exp/ensemble
#   stage  9  steps/09_adapt.py       models for rooms, a vocabulary, codebooks    exp/room_<name>, exp/vocabulary
#   stage 10  steps/10_decode.py      lattices and hypotheses                      exp/<system>/decode_<set>
#   stage 11  steps/11_rover.py       the ensemble's lattices united, and its vote exp/combined, exp/rover
#   stage 12  steps/12_score.py       word error rates                             exp/RESULTS, exp/report.html
#
# A stage runs when its inputs, options or script have changed. --stage N runs stage N again and goes on.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=path.sh
. "$here/path.sh"
# shellcheck source=cmd.sh
. "$here/cmd.sh"

previous=--config
for word in conf/default.conf "$@"; do  # a configuration that names an encoder needs the extra
  file=${word#--config=}
  [ -f "$file" ] || file="$here/$file"
  if [[ -f $here/pyproject.toml && -f $file && ( $previous == --config || $word == --config=* ) ]] &&
    grep -Eiq '^[[:space:]]*(features\.)?encoder[[:space:]]*=[[:space:]]*[^[:space:]#]' "$file"; then
    kikitori_install_pretrained
  fi
  previous=$word
done
if [[ -f $here/pyproject.toml && "$KIKITORI_CMD $*" == *workers.py* ]]; then
  kikitori_install cluster
fi
exec python3 -m kikitori run "$@"
