# shellcheck shell=bash
# Source this to get Kikitori's environment. The first use creates .venv beside this file and installs into it.
# $PYTHON chooses the interpreter for that; it must be 3.11 or newer.

KIKITORI_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")" && pwd)
export KIKITORI_ROOT

# Installs the project with the given extras, unless .venv has them for this pyproject.toml in this place.
kikitori_install() {
  local venv="$KIKITORI_ROOT/.venv" python=${PYTHON:-python3} wanted
  wanted="$KIKITORI_ROOT $(cksum < "$KIKITORI_ROOT/pyproject.toml")"
  [ "$(cat "$venv/installed-$1" 2> /dev/null)" = "$wanted" ] && return
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2> /dev/null; then
    echo "Kikitori needs Python 3.11 or newer. Install it, and name it if need be: PYTHON=python3.12 ./run.sh" >&2
    return 1
  fi
  echo "Installing Kikitori [$1] into $venv. This happens once." >&2
  # An older release with a wheel for this machine is better than the newest one as a C++ build.
  if ! { "$python" -m venv "$venv" &&
    "$venv/bin/python" -m pip install --quiet --prefer-binary --editable "${KIKITORI_ROOT}[$1]"; }; then
    echo "The installation failed; see above. It needs Python's venv module and a package index." >&2
    return 1
  fi
  # As pip does for any other install. Where Python may not write here, each command would compile the sources again.
  "$venv/bin/python" -m compileall -qq "$KIKITORI_ROOT/src" || true
  echo "$wanted" > "$venv/installed-$1"
}

# The same for the extra that encoders need. Without a GPU, PyTorch's build for the CPU saves some gigabytes.
kikitori_install_pretrained() {
  local python="$KIKITORI_ROOT/.venv/bin/python"
  local torch=("$python" -m pip install --quiet --retries 1 "torch==2.13.0+cpu")
  if ! command -v nvidia-smi > /dev/null && [ "$(uname)" = Linux ] &&
    "$python" -c 'import importlib.util, sys; sys.exit(bool(importlib.util.find_spec("torch")))'; then
    echo "Installing PyTorch for the CPU." >&2
    { "${torch[@]}" || "${torch[@]}" --index-url https://download.pytorch.org/whl/cpu; } 2> /dev/null ||
      echo "That build cannot be had, so the usual one is taken." >&2
  fi
  kikitori_install pretrained
}

# A copy of the recipe without the sources runs on the Kikitori that is installed already.
if [ -f "$KIKITORI_ROOT/pyproject.toml" ]; then
  kikitori_install corpora || return 1
  export PATH="$KIKITORI_ROOT/.venv/bin:$PATH"
fi
export PATH="$KIKITORI_ROOT/utils:$PATH"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1  # the jobs are what runs in parallel
