#!/usr/bin/env bash
# See vocabulary.py beside this file, or --help.
exec "$(dirname "${BASH_SOURCE[0]}")/../../utils/experiment.sh" vocabulary "$@"
