"""The kinds of effect. A new one is found in this folder, and is not listed anywhere."""
