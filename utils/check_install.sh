#!/usr/bin/env bash
# Install Kikitori into a clean environment, with the newest dependencies that $PYTHON can have. Then, in an empty folder
# whose path has a space, run the README's commands on M4A recordings, and any tests that are named.
# utils/check_install.sh [wheel|git [TEST ...]]
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset KIKITORI_ROOT KIKITORI_CMD PYTHONPATH

"${PYTHON:-python3}" -m venv "$scratch/env"
export PATH="$scratch/env/bin:$PATH"
if [ "${1:-wheel}" = git ]; then
  pip install --quiet --prefer-binary "git+file://$root" espeakng-loader pytest
else
  pip wheel --quiet --no-deps --wheel-dir "$scratch" "$root"
  pip install --quiet --prefer-binary "$(echo "$scratch"/kikitori-*.whl)[corpora]" pytest
fi
python --version

mkdir "$scratch/an empty folder"
cd "$scratch/an empty folder"
kikitori run --corpus demo --stop-stage 0 --work demo
python "$root/tests/as_m4a.py" demo/data/train recordings
python "$root/tests/as_m4a.py" demo/data/test interviews

kikitori run --train recordings --test-fraction 0.1 --work mine --config conf/baseline.conf
kikitori export mine/exp/final "my model"
rm -r mine
kikitori transcribe "my model" interviews --output hyp.txt
kikitori score interviews hyp.txt | awk '{ print } /^%WER/ { good = $2 < 10 } END { exit !good }'
first=$(find interviews -name '*.m4a' | sort | head -n 1)
for model in english "my model"; do
  kikitori align "$model" "$first" aligned --format ctm
  [ "$(wc -l < aligned/words.ctm)" = "$(wc -w < "${first%.m4a}.txt")" ]
done
kikitori init recipe
recipe/run.sh --corpus demo --dry-run --stop-stage 0

cd "$root"
[ $# -lt 2 ] || python -m pytest --quiet -p no:cacheprovider "${@:2}"
