"""The kinds of effect, a file each. A new one is found here, and is not listed anywhere."""
