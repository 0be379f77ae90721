#!/bin/sh
# Install the wheel, and the last commit from its git URL, each with only the required
# dependencies and outside the checkout. Then run the README's first example and the command line.
set -eu
uv=$(command -v "$1")
case $uv in /*) ;; *) uv=$PWD/$uv ;; esac
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$uv" build --quiet --wheel --out-dir "$scratch"
cd "$scratch"
awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' "$checkout/README.md" >example.py
for source in "$scratch"/*.whl "git+file://$checkout"; do
    "$uv" venv --quiet --clear --python "$checkout/.venv/bin/python" environment
    "$uv" pip install --quiet --python environment/bin/python \
        --constraint "$checkout/constraints.txt" "$source"
    environment/bin/python example.py | grep "Life expectancy at age 65"
    environment/bin/bayesfrail fit "$checkout/data/nhefs.csv" --entry entry --exit exit \
        --event died --level "sex + education" --by sex --age 65 --seed 1 --out results \
        | grep "Life expectancy"
    rm -r results
done
