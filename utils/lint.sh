#!/usr/bin/env bash
# Check style, types, shell scripts and the direction of imports.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=path.sh
. ./path.sh
kikitori_install lint
ruff check .
ruff format --check .
mypy
lint-imports --no-cache
git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck --external-sources
