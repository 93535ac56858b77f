#!/usr/bin/env bash
# See codebooks.py beside this file, or --help.
exec "$(dirname "${BASH_SOURCE[0]}")/../../utils/experiment.sh" codebooks "$@"
