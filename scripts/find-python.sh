#!/bin/sh
# Print the path of a Python 3.12 or later, or say what to install.
for python in python3.12 python3.13 python3.14 python3 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
    "$python" -c 'import sys; sys.version_info >= (3, 12) or sys.exit(1); print(sys.executable)' \
        2>/dev/null && exit 0
done
cat >&2 <<'TEXT'
bayesfrail needs Python 3.12 or later, and none was found. Install one, then run make again:
    Ubuntu 24.04:  apt install python3.12 python3.12-venv
    macOS:         brew install python@3.12
    anywhere:      pyenv install 3.12, or uv python install 3.12
TEXT
exit 1
