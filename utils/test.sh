#!/usr/bin/env bash
# Run the tests, after installing what they need. Arguments go to pytest; -m slow runs the few longest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=path.sh
. ./path.sh
kikitori_install test
exec python3 -m pytest --numprocesses 2 --dist loadfile -m "not slow" "$@"
