#!/bin/sh
# Install the package with the lowest versions that pyproject.toml allows, and do a real job.
set -eu
uv=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$uv" venv --quiet --python .venv/bin/python "$scratch/environment"
python=$scratch/environment/bin/python
"$uv" pip install --quiet --python "$python" --resolution lowest-direct --editable ".[files]"
"$python" scripts/whole_job.py
