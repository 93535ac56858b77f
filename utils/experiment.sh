#!/usr/bin/env bash
# utils/experiment.sh NAME [flags]: run local/experiments/NAME.py in the recipe's environment.
set -euo pipefail
root=$(dirname "${BASH_SOURCE[0]}")/..
# shellcheck source=path.sh
. "$root/path.sh"
# shellcheck source=cmd.sh
. "$root/cmd.sh"
exec python3 "$root/local/experiments/$1.py" "${@:2}"
