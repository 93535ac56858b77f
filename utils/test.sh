#!/usr/bin/env bash
# Run the tests, after installing what they need. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=path.sh
. ./path.sh
kikitori_install test
exec python3 -m pytest --numprocesses 2 --dist loadfile "$@"
