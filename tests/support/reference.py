"""The lines of the extended reference values."""

import json

import pandas as pd


def line_of(shared, name):
    folder = shared / "reference" / "extended"
    lines = json.loads((folder / "values.json").read_text())
    line = next(line for line in lines if line["id"] == name)
    tables = {key: pd.read_csv(folder / line[key]) for key in ("file", "population") if key in line}
    return line | tables
