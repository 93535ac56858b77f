#!/usr/bin/env bash
# Install Kikitori into a clean environment, and use it in an empty folder whose path has a space.
# utils/check_install.sh [wheel|git]
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset KIKITORI_ROOT KIKITORI_CMD PYTHONPATH

"${PYTHON:-python3}" -m venv "$scratch/env"
export PATH="$scratch/env/bin:$PATH"
if [ "${1:-wheel}" = git ]; then
  pip install --quiet "git+file://$root" espeakng-loader
else
  pip wheel --quiet --no-deps --wheel-dir "$scratch" "$root"
  pip install --quiet "$(echo "$scratch"/kikitori-*.whl)[corpora]"
fi

mkdir "$scratch/an empty folder"
cd "$scratch/an empty folder"
printf 'augment.test_snrs = 10\ndecode.systems =\nroom.automatic = false\n' > "$scratch/shorter.conf"
kikitori run --corpus demo --config "$scratch/shorter.conf"
cp -RL exp/final "my model"
rm -r exp
kikitori transcribe "my model" data/test --output hyp.txt
kikitori score data/test/text hyp.txt | awk '{ print } /^%WER/ { good = $2 < 5 } END { exit !good }'
first=$(head -n 1 data/test/text)
cp "data/corpus/wav/${first%% *}.wav" one.wav
echo "${first#* }" > one.txt
kikitori align english one.wav aligned --format ctm
[ "$(wc -l < aligned/words.ctm)" = "$(wc -w < one.txt)" ]
kikitori init recipe
recipe/run.sh --corpus demo --dry-run --stop-stage 0
